"""The project's UIDs, and UIDs derived from content (docs/format.md 5.2)."""

import hashlib

UID_ROOT = "2.25.229688667829505505751139733720871510368"
PACK_SOP_CLASS_UID = f"{UID_ROOT}.1"
PACK_TRANSFER_SYNTAX_UID = f"{UID_ROOT}.2"
IMPLEMENTATION_CLASS_UID = f"{UID_ROOT}.3"  # The node takes .4 for its own SOP class.
PACK_2_TRANSFER_SYNTAX_UID = f"{UID_ROOT}.5"
# By the pack's version, so that peers negotiate it as they do any transfer syntax.
PACK_TRANSFER_SYNTAXES = {1: PACK_TRANSFER_SYNTAX_UID, 2: PACK_2_TRANSFER_SYNTAX_UID}
# Part of every pack's file meta, so it cannot follow the release.
IMPLEMENTATION_VERSION_NAME = "GMCTF_1"

# The compressed syntaxes whose bytes follow from the pixels: JPEG Lossless twice, and JPEG-LS.
REBUILT_SYNTAXES = frozenset(f"1.2.840.10008.1.2.4.{number}" for number in (57, 70, 80))

# The storage classes that get previews: CT and MR, then their Enhanced and Legacy Converted forms.
_STORAGE = "1.2.840.10008.5.1.4.1.1"
CLASSIC_CLASSES = frozenset({f"{_STORAGE}.2", f"{_STORAGE}.4"})
ENHANCED_CLASSES = frozenset(f"{_STORAGE}.{suffix}" for suffix in ("2.1", "2.2", "4.1", "4.4"))

DERIVED_UID_LENGTH = 44
_UUID_ROOT = "2.25."
_PREVIEW_MARK = bytes.fromhex("e76d6374")


def content_uid(content: bytes) -> str:
    """A UID that changes with every byte of `content`."""
    return _uuid_uid(hashlib.sha256(content).digest())


def preview_uid(content: bytes) -> str:
    """Like `content_uid`, and recognisable by `is_preview_uid`."""
    return _uuid_uid(_PREVIEW_MARK + hashlib.sha256(content).digest())


def is_preview_uid(uid: str) -> bool:
    """Also true of a quick look's UID, which is its preview's with further components."""
    if uid[DERIVED_UID_LENGTH:].startswith("."):
        uid = uid[:DERIVED_UID_LENGTH]
    digits = uid.removeprefix(_UUID_ROOT)
    if len(uid) != DERIVED_UID_LENGTH or not (digits.isascii() and digits.isdigit()):
        return False
    uuid = (int(digits) % 2**128).to_bytes(16)
    return uuid.startswith(_PREVIEW_MARK) and _uuid_uid(uuid) == uid


def _uuid_uid(seed: bytes) -> str:
    """A version 8 UUID as a UID (PS3.5 B.2). The top bit is set, so it always has 39 digits."""
    uuid = bytearray(seed[:16])
    uuid[0] |= 0x80
    uuid[6] = uuid[6] & 0x0F | 0x80
    uuid[8] = uuid[8] & 0x3F | 0x80
    return f"{_UUID_ROOT}{int.from_bytes(uuid)}"
