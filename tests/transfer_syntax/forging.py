"""Taking a pack apart and putting it together with valid checksums, from docs/format.md alone."""

import hashlib
import struct

import zstandard

ROOT = "2.25.229688667829505505751139733720871510368"
ITEM = b"\xfe\xff\x00\xe0"
PIXEL_DATA = b"\xe0\x7f\x10\x00OB\0\0\xff\xff\xff\xff" + ITEM + bytes(4)
DELIMITER = b"\xfe\xff\xdd\xe0" + bytes(4)
UID_HEAD = b"\x08\x00\x18\x00UI\x2c\x00"
VERSION_HEAD = b"\x09\x00\x01\x10US\x02\x00"
DATA_OFFSET = 388
MANIFEST, HEADERS, FIRST_BASE = 0, 1, 2


def uuid_uid(seed):
    uuid = bytearray(seed[:16])
    uuid[0] |= 0x80
    uuid[6] = uuid[6] & 0x0F | 0x80
    uuid[8] = uuid[8] & 0x3F | 0x80
    return f"2.25.{int.from_bytes(uuid)}"


def take_apart(pack):
    """The attributes and the parts, with manifest and headers decompressed."""
    start = pack.index(PIXEL_DATA)
    position = start + len(PIXEL_DATA) + 8
    (directory_size,) = struct.unpack_from("<I", pack, position - 4)
    entries = struct.iter_unpack("<I32s", pack[position : position + directory_size])
    position += directory_size
    parts = []
    for size, _ in entries:
        parts.append(pack[position + 8 : position + 8 + size])
        position += size and 8 + size + size % 2
    return pack[DATA_OFFSET:start], [*map(zstandard.decompress, parts[:2]), *parts[2:]]


def version_of(attributes):
    return int.from_bytes(attributes.partition(VERSION_HEAD)[2][:2], "little")


def put_together(attributes, parts, compress=zstandard.compress):
    parts = [*map(compress, parts[:2]), *parts[2:]]
    entries = [struct.pack("<I32s", len(part), hashlib.sha256(part).digest()) for part in parts]
    directory = PIXEL_DATA + _fragment(b"".join(entries))
    before, _, after = attributes.partition(UID_HEAD)

    def with_uid(uid):
        return before + UID_HEAD + uid.encode() + after[44:] + directory

    uid = uuid_uid(hashlib.sha256(with_uid("0" * 44)).digest())
    meta = _file_meta(uid, version_of(attributes))
    return meta + with_uid(uid) + b"".join(map(_fragment, parts)) + DELIMITER


def _fragment(part):
    padded = part + bytes(len(part) % 2)
    return padded and ITEM + struct.pack("<I", len(padded)) + padded


def _file_meta(uid, version):
    syntax = f"{ROOT}.2" if version == 1 else f"{ROOT}.5"
    texts = {0x02: f"{ROOT}.1", 0x03: uid, 0x10: syntax, 0x12: f"{ROOT}.3"}
    meta = b"\2\0\1\0OB\0\0\2\0\0\0\0\1"
    for element, text in texts.items():
        meta += struct.pack("<HH2sH", 2, element, b"UI", len(text)) + text.encode()
    meta += b"\2\0\x13\0SH\x08\0GMCTF_1 "
    return bytes(128) + b"DICM\2\0\0\0UL\4\0" + struct.pack("<I", len(meta)) + meta
