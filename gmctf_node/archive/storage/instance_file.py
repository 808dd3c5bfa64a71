"""A single instance on disk: a Part 10 file whose data set is the bytes that were received.

Private Information (0002,0102) holds the rest of its record, so the index can be rebuilt:

    version (2 bytes, 1) | received at (8) | size (8) | digest (32) | digest as received (32)
    | CRC-32 of the three UIDs and all of the above (4)
"""

import hashlib
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from gmctf_node.archive.errors import DamagedError
from transfer_syntax import (
    DatasetError,
    InstanceFile,
    InstanceRecord,
    file_header,
    read_file_header,
)
from transfer_syntax.dataset.streams import FileSpan

CHUNK_SIZE = 2**20
_VERSION = 1
_STAMP = struct.Struct("<HqQ32s32s")
_HEADER_ROOM = 4096
_NO_DIGEST = "00" * 32


def blank_record(
    sop_class_uid: str, sop_instance_uid: str, transfer_syntax_uid: str
) -> InstanceRecord:
    """Stands in until the data set has been seen; its header has the final length."""
    return InstanceRecord(
        sop_class_uid, sop_instance_uid, transfer_syntax_uid, _NO_DIGEST, 0, 0, _NO_DIGEST
    )


def header_of(record: InstanceRecord) -> bytes:
    uids = (record.sop_class_uid, record.sop_instance_uid, record.transfer_syntax_uid)
    digests = bytes.fromhex(record.digest), bytes.fromhex(record.received_digest)
    stamp = _STAMP.pack(_VERSION, record.received_at, record.size, *digests)
    checksum = zlib.crc32("\\".join(uids).encode() + stamp)
    return file_header(*uids, private=stamp + checksum.to_bytes(4, "little"))


def write(file: BinaryIO, record: InstanceRecord, chunks: Iterable[bytes]) -> InstanceRecord:
    """Write `chunks` as the data set of `record`; returns it with their digest and size."""
    file.write(header_of(record))
    digest, size = hashlib.sha256(), 0
    for chunk in chunks:
        digest.update(chunk)
        size += file.write(chunk)
    record = replace(record, digest=digest.hexdigest(), size=size)
    file.seek(0)
    file.write(header_of(record))
    file.flush()
    return record


def locate(file: BinaryIO, path: Path) -> InstanceFile:
    """Read and check the file's header."""
    start = os.pread(file.fileno(), _HEADER_ROOM, 0)
    try:
        header = read_file_header(start)
        _, received_at, size, digest, received = _STAMP.unpack_from(header.private)
        uids = header.sop_class_uid, header.sop_instance_uid, header.transfer_syntax_uid
        record = InstanceRecord(*uids, digest.hex(), size, received_at, received.hex())
        is_intact = start[: header.offset] == header_of(record)
    except (DatasetError, struct.error, UnicodeError):
        is_intact = False
    if not is_intact:
        raise DamagedError("its file header is damaged, or was not written by this node")
    if os.fstat(file.fileno()).st_size != header.offset + size:
        raise DamagedError("it does not have the length it was written with")
    return InstanceFile(record, path, header.offset)


def read(path: Path, expected_digest: str) -> Iterator[bytes]:
    """The data set. The last chunk is held back until all of it has proved intact."""
    with path.open("rb", buffering=0) as file:
        file.seek(locate(file, path).offset)
        digest, held = hashlib.sha256(), b""
        while chunk := file.read(CHUNK_SIZE):
            digest.update(chunk)
            if held:
                yield held
            held = chunk
    if digest.hexdigest() != expected_digest:
        raise DamagedError("its data set does not match its SHA-256")
    yield held


def check(path: Path) -> InstanceFile:
    with path.open("rb") as file:
        located = locate(file, path)
    for _ in read(path, located.record.digest):
        pass
    return located


def span(descriptor: int, offset: int) -> FileSpan:
    """An open file from `offset` on, as a buffer. Not a mapping: a read error there is a SIGBUS."""
    return FileSpan(descriptor, offset, os.fstat(descriptor).st_size - offset)


def restamp(path: Path, record: InstanceRecord) -> None:
    """Rewrite the header of a file that the index does not know yet."""
    with path.open("r+b", buffering=0) as file:
        file.write(header_of(record))
        os.fsync(file.fileno())
