"""The DICOM files in a folder, as a sender needs to know them."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from pydicom.uid import MediaStorageDirectoryStorage

from gmctf_node.archive.errors import MismatchError
from gmctf_node.archive.index.attributes import describe
from transfer_syntax import PACK_SOP_CLASS_UID, DatasetError, read_file_header, scan


@dataclass(frozen=True)
class DicomFile:
    """A file to send, and what to compare with when its instance comes back."""

    path: Path
    offset: int
    file_size: int
    digest: bytes
    study_instance_uid: str
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str

    def data_set(self) -> bytes:
        return self.path.read_bytes()[self.offset :]


def read_source(path: Path) -> DicomFile | None:
    """None for anything but an original DICOM instance."""
    try:
        with path.open("rb") as file:
            header = read_file_header(file.read(2**16))
            if header.sop_class_uid in (MediaStorageDirectoryStorage, PACK_SOP_CLASS_UID):
                return None
            file.seek(header.offset)
            data = file.read()
        found = scan(data, header.transfer_syntax_uid)
        if found.is_preview:
            return None
        description = describe(found)
    except (OSError, DatasetError, MismatchError):
        return None
    return DicomFile(
        path,
        header.offset,
        header.offset + len(data),
        hashlib.sha256(data).digest(),
        description.study_uid,
        description.values["SOPClassUID"],
        description.instance_uid,
        header.transfer_syntax_uid,
    )
