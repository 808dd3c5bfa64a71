"""Putting a member together from its stored header and its frames (docs/format.md 5.5)."""

import hashlib
from collections.abc import Iterator
from itertools import chain, islice

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.encoding import EXPLICIT, LONG_HEAD, SHORT_HEAD, Buffer
from transfer_syntax.errors import require
from transfer_syntax.pack.manifest import Member
from transfer_syntax.pixel_format import Frames, PixelLayout

_LENGTH_SIZE = 4


def stored_header(layout: PixelLayout, data: Buffer) -> bytes:
    """A whole data set without the bytes of its frames."""
    cut = layout.frames_start(data)
    return bytes(data[:cut]) + bytes(data[cut + len(data) - layout.header_size :])


def frame_bytes(layout: PixelLayout, cells: Frames) -> bytes:
    return (cells.byteswap() if layout.big_endian else cells).tobytes()


def member_pieces(member: Member, stored: bytes, frames: Iterator[bytes]) -> Iterator[bytes]:
    """Takes the member's frames from `frames`, and ends by checking the digest."""
    record, layout = member
    own = islice(frames, layout.frame_count)
    digest, size, cut = hashlib.sha256(), 0, layout.frames_start(stored)
    for piece in chain([stored[:cut]], own, [stored[cut:]]):
        digest.update(piece)
        size += len(piece)
        yield piece
    is_intact = (digest.hexdigest(), size) == (record.digest, record.size)
    require(is_intact, "a decoded instance fails its SHA-256")


def native_pieces(layout: PixelLayout, stored: bytes, frames: Iterator[Frames]) -> Iterator[bytes]:
    """A compressed member with its cells in the place of the encapsulated Pixel Data."""
    vr = b"OB" if layout.pixel_format.bits_allocated == 8 else b"OW"
    padding = bytes(layout.size % 2)
    yield stored[: layout.start - LONG_HEAD]
    yield EXPLICIT.head(tags.PIXEL_DATA, vr, layout.size + len(padding))
    yield from (cells.tobytes() for cells in frames)
    yield padding + stored[layout.frames_start(stored) + SHORT_HEAD :]


def without_pixels(layout: PixelLayout, stored: bytes) -> bytes:
    """The stored header still has the Pixel Data's length, and any padding after the frames."""
    if layout.encapsulated:
        return stored
    length_start = layout.start - _LENGTH_SIZE
    length_field = stored[length_start : layout.start]
    padding = int.from_bytes(length_field, "big" if layout.big_endian else "little") - layout.size
    require(0 <= padding <= len(stored) - layout.start, "a header contradicts the manifest")
    return stored[:length_start] + bytes(_LENGTH_SIZE) + stored[layout.start + padding :]
