"""The DICOM file around a pack's parts, and their checksums (docs/format.md 5.1 to 5.3).

    file meta | attributes | Pixel Data: empty offset table, directory, parts..., delimiter

The directory holds the SHA-256 of each part. The pack's UID is the checksum of the attributes and
the directory. All other bytes follow from those.
"""

import hashlib
import os
import struct
from typing import BinaryIO, NamedTuple

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import (
    Attribute,
    Attributes,
    number_attribute,
    text_attribute,
)
from transfer_syntax.dataset.encoding import EXPLICIT, NO_VR, SHORT_HEAD, UNDEFINED_LENGTH
from transfer_syntax.dataset.file_meta import file_header, read_file_header
from transfer_syntax.dataset.scan import Scan
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.dataset.streams import FileSpan
from transfer_syntax.dataset.vr import implied_vr
from transfer_syntax.errors import DatasetError, PackError, require
from transfer_syntax.uids import (
    DERIVED_UID_LENGTH,
    PACK_SOP_CLASS_UID,
    PACK_TRANSFER_SYNTAXES,
    content_uid,
)

MAX_PART_SIZE = 160 << 20
MAX_PARTS = 1 << 19

_CREATOR, _VERSION = 0x00090010, 0x00091001
_COPIED_KEYWORDS = (
    "SpecificCharacterSet",
    "StudyDate",
    "StudyTime",
    "AccessionNumber",
    "Modality",
    "SeriesDescription",
    "PatientName",
    "PatientID",
    "IssuerOfPatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "SeriesInstanceUID",
    "StudyID",
    "SeriesNumber",
)
_MAX_ATTRIBUTES_SIZE = 1 << 20
_BLANK_UID = "0" * DERIVED_UID_LENGTH
_ENTRY = struct.Struct("<I32s")
_PIXEL_DATA_START = EXPLICIT.head(tags.PIXEL_DATA, b"OB", UNDEFINED_LENGTH) + EXPLICIT.head(
    tags.ITEM, NO_VR, 0
)
DELIMITER = EXPLICIT.head(tags.SEQUENCE_END, NO_VR, 0)


class NewerPackError(PackError):
    """A pack whose checksum holds, in a version that this release does not know."""


class Entry(NamedTuple):
    size: int
    digest: bytes


def identifying_attributes(first_member: Scan, version: int, uid: str = _BLANK_UID) -> bytes:
    attributes: Attributes = {
        tag: Attribute(implied_vr(tag), first_member.values[tag][1])
        for tag in tags.by_keyword(*_COPIED_KEYWORDS)
        if tag in first_member.values
    }
    attributes[tags.SOP_CLASS_UID] = text_attribute(b"UI", PACK_SOP_CLASS_UID)
    attributes[tags.SOP_INSTANCE_UID] = text_attribute(b"UI", uid)
    attributes[_CREATOR] = text_attribute(b"LO", "GMCTF")
    attributes[_VERSION] = number_attribute(b"US", version)
    return serialise(attributes, EXPLICIT)


def entry_of(part: bytes) -> Entry:
    return Entry(len(part), hashlib.sha256(part).digest())


def fragment(part: bytes) -> bytes:
    """An empty part has no fragment."""
    padding = bytes(len(part) % 2)
    return part and EXPLICIT.head(tags.ITEM, NO_VR, len(part) + len(padding)) + part + padding


def fragment_size(part_size: int) -> int:
    return part_size and SHORT_HEAD + part_size + part_size % 2


def front(first_member: Scan, version: int, entries: list[Entry]) -> bytes:
    """All that stands before the first part."""
    directory = _PIXEL_DATA_START + fragment(b"".join(_ENTRY.pack(*entry) for entry in entries))
    uid = content_uid(identifying_attributes(first_member, version) + directory)
    return _file_meta(uid, version) + identifying_attributes(first_member, version, uid) + directory


def _file_meta(uid: str, version: int) -> bytes:
    return file_header(PACK_SOP_CLASS_UID, uid, PACK_TRANSFER_SYNTAXES[version])


class Envelope:
    """Reads the parts of an open pack. The file may end early; then the later parts are missing."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        content = FileSpan(file.fileno(), 0, self.stored_size())
        try:
            meta = read_file_header(content)
            is_known = meta.transfer_syntax_uid in PACK_TRANSFER_SYNTAXES.values()
            if not is_known and meta.sop_class_uid != PACK_SOP_CLASS_UID:
                raise PackError("not a pack: the file has another transfer syntax")
            self.data_offset = meta.offset
            self.version, pixel_data, uid_start = _read_attributes(content, meta.offset)
            directory_item = pixel_data + len(_PIXEL_DATA_START)
            _, _, size, start = EXPLICIT.read_head(content, directory_item)
        except DatasetError as error:
            raise PackError(f"not a pack, or a damaged one: {error}") from None
        require(size % _ENTRY.size == 0 and size <= MAX_PARTS * _ENTRY.size, "bad directory size")
        uid_end, position = uid_start + DERIVED_UID_LENGTH, start + size
        self.uid = content[uid_start:uid_end].decode("latin_1")
        blanked = content[meta.offset : uid_start] + _BLANK_UID.encode() + content[uid_end:position]
        require(content_uid(blanked) == self.uid, "attributes and directory fail their checksum")
        if self.version not in PACK_TRANSFER_SYNTAXES:
            raise NewerPackError(f"the pack has format version {self.version}; upgrade to read it")
        directory = content[start:position]
        expected = _PIXEL_DATA_START + fragment(directory)
        require(len(directory) == size, "the directory is cut short")
        require(content[pixel_data:position] == expected, "the directory is malformed")
        self.attributes = content[meta.offset : pixel_data]
        self.entries = [Entry(*fields) for fields in _ENTRY.iter_unpack(directory)]
        self.starts = [position]
        """Where each part's fragment starts; last, where the delimiter does."""
        for entry in self.entries:
            require(entry.size <= MAX_PART_SIZE, "a part is too large")
            self.starts.append(self.starts[-1] + fragment_size(entry.size))
        self.size = self.starts[-1] + len(DELIMITER)

    def stored_size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def part(self, number: int, name: str) -> bytes:
        entry = self.entries[number]
        stored = self._read(self.starts[number], self.starts[number + 1], name)
        part = stored[SHORT_HEAD : SHORT_HEAD + entry.size]
        intact = entry_of(part) == entry and fragment(part) == stored
        require(intact, f"checksum mismatch in {name}")
        return part

    def check_outer_bytes(self) -> None:
        """The bytes that belong to no part and are not under the UID's checksum."""
        meta = self._read(0, self.data_offset, "the file meta")
        # Programs written for version 1 put its transfer syntax before any pack's data set.
        labels = {_file_meta(self.uid, version) for version in (1, self.version)}
        require(meta in labels, "the file meta is altered")
        require(self._read(self.starts[-1], self.size, "its last part") == DELIMITER, "bad end")
        require(self.stored_size() == self.size, "bytes follow its end")

    def _read(self, start: int, stop: int, name: str) -> bytes:
        data = os.pread(self._file.fileno(), stop - start, start)
        if len(data) < stop - start:
            raise PackError(f"truncated pack: it ends before the end of {name}")
        return data


def _read_attributes(content: FileSpan, position: int) -> tuple[int, int, int]:
    """The version, and where the Pixel Data element and the pack's UID start."""
    limit = position + _MAX_ATTRIBUTES_SIZE
    starts = {}
    while (head := EXPLICIT.read_head(content, position))[0] != tags.PIXEL_DATA:
        tag, _, length, starts[head[0]] = head
        position = starts[tag] + length
        require(position <= limit, "its attributes are too long")
    require(_VERSION in starts and tags.SOP_INSTANCE_UID in starts, "an attribute is missing")
    version = int.from_bytes(content[starts[_VERSION] : starts[_VERSION] + 2], "little")
    return version, position, starts[tags.SOP_INSTANCE_UID]
