"""Cutting Pixel Data into frames, and joining frames into it."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from transfer_syntax.dataset.encoding import Sliceable
from transfer_syntax.dataset.portions import Encapsulated, LongValue
from transfer_syntax.dataset.streams import Window
from transfer_syntax.errors import TranscodeError
from transfer_syntax.pixel_format import Frames
from transfer_syntax.transcoding import syntaxes
from transfer_syntax.transcoding.codestream import FRAME_STARTS, is_marked
from transfer_syntax.transcoding.image import Image

_TOO_MANY = "the pixel data holds more frames than Number of Frames says"
_RLE_START_SIZE = 8  # the number of segments and the first one's offset


def stored_frames(pixels: LongValue | Encapsulated, image: Image, syntax: str) -> Iterator[bytes]:
    """Each frame as it is stored: a compressed stream, or else cells from their first bit."""
    if isinstance(pixels, Encapsulated):
        return compressed_frames(map(LongValue.whole, pixels.fragments), image, syntax)
    return _native_frames(Window(pixels.chunks), pixels.length, image)


def native_frame(data: Sliceable, value: range, image: Image, index: int) -> bytes:
    """One frame of the Pixel Data that lies at `value`.

    Frames of one bit a pixel follow each other without padding (PS3.5 8.1.1).
    """
    bits = image.native_frame_bits
    start, shift = divmod(index * bits, 8)
    size = -(-(shift + bits) // 8)
    span = value[start : start + size]
    frame = bytes(data[span.start : span.stop])
    if not 0 < size == len(frame):
        raise TranscodeError("the pixel data is shorter than its attributes say")
    if bits % 8:
        cells = np.unpackbits(np.frombuffer(frame, "u1"), bitorder="little")
        return np.packbits(cells[shift : shift + bits], bitorder="little").tobytes()
    return frame


def compressed_frames(fragments: Iterable[bytes], image: Image, syntax: str) -> Iterator[bytes]:
    """Frames are told apart by their first bytes, since offset tables are often empty or wrong."""
    pieces: list[bytes] = []
    starts: tuple[bytes, ...] = ()
    count = 1
    for fragment in filter(None, islice(fragments, 1, None)):
        if not pieces:
            starts = _frame_starts(fragment, syntax)
        elif fragment.startswith(starts):
            if count < image.frame_count:
                yield b"".join(pieces)
                pieces, count = [], count + 1
            elif starts != FRAME_STARTS or pieces[-1].rstrip(b"\0\xff").endswith(b"\xd9"):
                raise TranscodeError(_TOO_MANY)  # Before an end marker it would be a thumbnail.
        pieces.append(fragment)
    if not pieces or count < image.frame_count:
        raise TranscodeError("the pixel data holds fewer frames than Number of Frames says")
    yield b"".join(pieces)


def native_value(frames: Iterable[Frames], image: Image) -> Iterator[bytes]:
    """Uncompressed Pixel Data, without its padding."""
    spare_bits = np.empty(0, "u1")
    for pixels in frames:
        if image.is_bitmap:
            bits = np.concatenate([spare_bits, pixels.ravel()])
            pixels, spare_bits = np.split(bits, [len(bits) // 8 * 8])
        yield image.native(pixels)
    yield image.native(spare_bits)


def _native_frames(value: Window, length: int, image: Image) -> Iterator[bytes]:
    for index in range(image.frame_count):
        yield native_frame(value, range(length), image, index)
    bits = image.native_frame_bits
    if length - -(-bits * image.frame_count // 8) >= max(2, bits // 8):
        raise TranscodeError(_TOO_MANY)


def _frame_starts(first_fragment: bytes, syntax: str) -> tuple[bytes, ...]:
    if syntax in syntaxes.FRAME_PER_FRAGMENT:
        return (b"",)
    is_rle = syntax == syntaxes.RLE or first_fragment[1:4] == bytes(3)
    if is_rle and not is_marked(first_fragment):
        return (first_fragment[:_RLE_START_SIZE],)
    return FRAME_STARTS
