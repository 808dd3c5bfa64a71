"""Whole conversations with bytes changed at random."""

import random
import socket
from contextlib import suppress

from gmctf_node.dimse.sop_classes import COMMITMENT, COMMITMENT_INSTANCE
from tests.support.dicom_peers import (
    EXPLICIT,
    FIND,
    GET,
    IMPLICIT,
    MOVE,
    MR,
    RELEASE,
    Raw,
    context,
    keys,
    pdu,
    request,
    role,
)
from tests.support.instances import cine_mr, encode, item

ROUNDS = 400


def conversations(port, image):
    """For each service, the bytes of an association that uses it once."""
    sought = {"StudyInstanceUID": image.StudyInstanceUID, "PatientID": "TEST1"}
    optional = {"StudyDate": "20240101-", "Rows": 4, "ProcedureCodeSequence": [item(CodeValue="*")]}
    query = keys(
        "IMAGE",
        SpecificCharacterSet=["", "ISO 2022 IR 87"],
        PatientName="山*",
        **sought,
        **optional,
    )
    reference = item(ReferencedSOPClassUID=MR, ReferencedSOPInstanceUID=image.SOPInstanceUID)
    action = {"RequestedSOPClassUID": COMMITMENT, "RequestedSOPInstanceUID": COMMITMENT_INSTANCE}

    def store(raw):
        raw.begin_store(MR, image.SOPInstanceUID)
        raw.data(encode(image))

    def commit(raw):
        raw.command(0x0130, MessageID=1, ActionTypeID=1, **action)
        raw.data(encode(item(TransactionUID="1.2", ReferencedSOPSequence=[reference]), IMPLICIT))

    for abstract, syntax, script in [
        (MR, EXPLICIT, store),
        (FIND, EXPLICIT, lambda raw: raw.ask(FIND, encode(query))),
        (GET, IMPLICIT, lambda raw: raw.ask(GET, keys(**sought))),
        (MOVE, IMPLICIT, lambda raw: raw.ask(MOVE, keys(**sought), MoveDestination="PACS")),
        (COMMITMENT, IMPLICIT, commit),
    ]:
        offer = context(1, abstract, syntax), context(3, MR, IMPLICIT)
        said = bytearray(request(*offer, user=[role(MR, user=1)]))
        with Raw(port) as raw:
            raw.send = said.extend
            script(raw)
        yield bytes(said + pdu(RELEASE))


def test_a_garbled_conversation_is_refused_or_served_and_never_a_bug(node, caplog):
    (image,) = cine_mr(1, 1, 4)
    node.add([image])
    originals, chance = list(conversations(node.port, image)), random.Random(0)
    for _ in range(ROUNDS):
        said = bytearray(chance.choice(originals))
        for _ in range(chance.randint(1, 3)):
            said[chance.randrange(len(said))] = chance.choice([0, 255, chance.randrange(256)])
        with Raw(node.port) as raw, suppress(ConnectionError):
            raw.send(said)
            raw.socket.shutdown(socket.SHUT_WR)
            while raw.read_pdu()[0]:
                pass
    for outcome in ("answered 1 C-FIND", "refused C-STORE", "refused N-ACTION", "malformed"):
        assert outcome in caplog.text
    ours = [record for record in caplog.records if record.name.startswith("gmctf_node")]
    assert [record.message for record in ours if record.levelname == "ERROR"] == []
