"""The node's way to run pynetdicom against its own server, tuned, both on the same archive code.

python -m benchmarks.transport [FOLDER]
"""

import multiprocessing
import socket
import statistics
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from io import BytesIO
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from pydicom import dcmread
from pydicom.uid import UID, CTImageStorage, ExplicitVRLittleEndian, MRImageStorage
from pynetdicom import AE, _config, evt
from pynetdicom.dimse_messages import C_STORE_RQ, DIMSEMessage
from pynetdicom.dimse_primitives import C_STORE

from benchmarks.report import figure
from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Caller
from gmctf_node.dimse.client import Address, Proposal, connect
from gmctf_node.dimse.protocol.command import Command, store_request
from gmctf_node.dimse.server import DicomServer
from gmctf_node.dimse.sop_classes import STUDY_ROOT_GET
from gmctf_node.settings import Settings
from tests.support.dcmtk import Dcmtk
from tests.support.node import settings_for
from transfer_syntax import file_header

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "ge-sunnybrook-03"
RUNS = 3
IDLE_ASSOCIATIONS = 30


def start_node(archive: Archive) -> int:
    server = DicomServer(archive.settings, archive)
    server.start()
    return server.port


def start_pynetdicom(archive: Archive) -> int:
    """With the largest PDU, no Nagle, no logging, few contexts, and no decoding on store."""
    session = archive.session(Caller("DCMTK", "127.0.0.1", "dicom"))

    def connected(event: evt.Event) -> None:
        event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def store(event: evt.Event) -> int:
        uids = event.request.AffectedSOPClassUID, event.request.AffectedSOPInstanceUID
        with session.receive(*uids, event.context.transfer_syntax) as intake:
            intake.write(event.encoded_dataset(include_meta=False))
            intake.commit()
        return 0

    def get(event: evt.Event) -> Iterator[Any]:
        wanted = session.select({"StudyInstanceUID": event.identifier.StudyInstanceUID})
        yield len(wanted)
        with session.retrieve(wanted) as retrieval:
            for each in wanted:
                syntax = each.transfer_syntax_uid
                header = file_header(each.sop_class_uid, each.sop_instance_uid, syntax)
                yield 0xFF00, dcmread(BytesIO(header + b"".join(retrieval.read(each, syntax))))

    _config.LOG_HANDLER_LEVEL = "none"
    _config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False
    entity = AE("GMCTF")
    entity.maximum_pdu_size, entity.maximum_associations = 0, 2 * IDLE_ASSOCIATIONS
    entity.add_supported_context(STUDY_ROOT_GET)
    for sop_class in (MRImageStorage, CTImageStorage):
        entity.add_supported_context(sop_class, ExplicitVRLittleEndian, True, True)
    handlers = [(evt.EVT_CONN_OPEN, connected), (evt.EVT_C_STORE, store), (evt.EVT_C_GET, get)]
    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    return int(server.server_address[1])


def serve(start: Callable[[Archive], int], folder: Path, parent: Connection) -> None:
    with Archive(Settings.model_validate(settings_for(folder))) as archive:
        parent.send(start(archive))
        while parent.recv():
            parent.send(time.process_time())


def idle_share(port: int, server: Connection) -> float:
    with ExitStack() as associations:
        for _ in range(IDLE_ASSOCIATIONS):
            client = connect(Address("GMCTF", "127.0.0.1", port), [Proposal(STUDY_ROOT_GET)])
            associations.enter_context(client)
        server.send(True)
        before: float = server.recv()
        time.sleep(1)
        server.send(True)
        return float(server.recv()) - before


def own_command_set() -> None:
    request = store_request(MRImageStorage, "1.2.3")
    request.message_id = 1
    Command.decode(request.encode(with_data_set=False))


def pynetdicom_command_set() -> None:
    request, sent, received = C_STORE(), C_STORE_RQ(), DIMSEMessage()
    request.AffectedSOPClassUID, request.AffectedSOPInstanceUID = MRImageStorage, UID("1.2.3")
    request.MessageID = 1
    sent.primitive_to_message(request)
    for primitive in sent.encode_msg(1, 0):
        received.decode_msg(primitive)
    received.message_to_primitive()


def measure(start: Callable[[Archive], int], files: Path, study: str) -> tuple[float, ...]:
    """Seconds to store the files and to get them back unpacked, and the CPU share when idle."""
    ours, theirs = multiprocessing.Pipe()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        process = multiprocessing.Process(target=serve, args=(start, folder, theirs), daemon=True)
        process.start()
        dcmtk = Dcmtk(ours.recv())
        began = time.perf_counter()
        dcmtk.store(files)
        stored = time.perf_counter()
        dcmtk.get(folder / "got", StudyInstanceUID=study)
        got = time.perf_counter()
        idle = idle_share(dcmtk.port, ours)
        ours.send(False)
        process.join()
        if len(list((folder / "got").iterdir())) != len(list(files.iterdir())):
            raise RuntimeError("not every file came back")
    return stored - began, got - stored, idle


def main() -> None:
    warnings.simplefilter("ignore")  # pydicom warns of each malformed UID in the real data
    files = Path(sys.argv[1]) if sys.argv[1:] else DEFAULT_FOLDER
    study = dcmread(next(files.iterdir())).StudyInstanceUID
    servers = {"gmctf-node": start_node, "pynetdicom": start_pynetdicom}
    runs = [[measure(start, files, study) for start in servers.values()] for _ in range(RUNS)]
    for name, times in zip(servers, zip(*runs, strict=True), strict=True):
        store, get, idle = map(statistics.median, zip(*times, strict=True))
        figure(f"C-STORE: {name}", store, "s")
        figure(f"C-GET from the spool: {name}", get, "s")
        figure(f"CPU with {IDLE_ASSOCIATIONS} idle associations: {name}", 100 * idle, "%")
    for name, code in zip(servers, (own_command_set, pynetdicom_command_set), strict=True):
        figure(
            f"1,000 command sets, coded and decoded: {name}", timeit.timeit(code, number=1000), "s"
        )


if __name__ == "__main__":
    main()
