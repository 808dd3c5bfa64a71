"""A real archive behind a real DICOM server in this process, on a free loopback port."""

import json

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Caller
from gmctf_node.dimse.server import DicomServer
from gmctf_node.settings import Settings
from tests.support.dicom_peers import EXPLICIT
from tests.support.instances import encode


def peer(ae_title, port=None, host="127.0.0.1", **more):
    return {"ae_title": ae_title, "host": host, "port": port, **more}


class DicomNode:
    """Keywords are sections of the settings."""

    def __init__(self, folder, workers=None, **sections):
        self.folder, self.sections = folder, sections
        self.settings = self.settings_with()
        self.archive = Archive(self.settings, workers=workers)
        self.server = DicomServer(self.settings, self.archive)
        try:
            self.server.start()
        except BaseException:
            self.archive.close()
            raise
        self.port = self.server.port

    def settings_with(self, **changes):
        sections = {**self.sections, **changes}
        return Settings(
            **sections | {"dicom": {"port": 0, **sections.get("dicom", {})}},
            data_dir=self.folder / "data",
            log={"audit_file": self.folder / "audit.jsonl"},
        )

    def list_peers(self, *peers):
        self.server.reload(self.settings_with(peers=peers))

    def add(self, datasets, syntax=EXPLICIT):
        """Store without the network. Returns each data set's bytes by UID."""
        session = self.archive.session(Caller("test", "", "command"))
        stored = {}
        for dataset in datasets:
            data = stored[dataset.SOPInstanceUID] = encode(dataset, syntax)
            with session.receive(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax) as intake:
                intake.write(data)
                intake.commit()
        return stored

    def pack(self):
        assert not self.archive.packer.pack_all().failures

    def stored(self, instance_uid):
        session = self.archive.session(Caller("test", "", "command"))
        return session.select({"SOPInstanceUID": instance_uid})

    def damage(self, instance_uid, from_end=30):
        """Flip a bit in the file that holds an instance."""
        path = self.settings.data_dir / self.stored(instance_uid)[0].path
        content = bytearray(path.read_bytes())
        content[-from_end] ^= 1
        path.write_bytes(content)

    def spooled(self):
        return [path for path in (self.settings.data_dir / "spool").rglob("*") if path.is_file()]

    def audit(self):
        return [json.loads(line) for line in self.settings.log.audit_file.read_text().splitlines()]

    def close(self):
        self.server.stop(5)
        self.archive.close()
