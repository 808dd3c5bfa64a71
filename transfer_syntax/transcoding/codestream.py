"""What a compressed frame says of itself, read before any decoder acts on it."""

import struct
from typing import NamedTuple

from transfer_syntax.transcoding import syntaxes

_JPEG_START = b"\xff\xd8"
_JPEG_2000_START = b"\xff\x4f\xff\x51"
FRAME_STARTS = (b"\xff\xd8\xff", _JPEG_2000_START, b"\0\0\0\x0cjP  ")
"""How a JPEG or JPEG-LS image, a JPEG 2000 codestream and a JP2 file begin."""

_JPEG_FRAME_HEADER = struct.Struct(">4xBHHB")
_BASELINE, _LOSSLESS, _JPEG_LS, _START_OF_SCAN = 0xC0, 0xC3, 0xF7, 0xDA
# SOF0 to SOF15 without DHT, JPG and DAC (T.81 B.1.1.3), and JPEG-LS's SOF55.
_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC} | {_JPEG_LS}
_JPEG_2000_SIZE = struct.Struct(">8x4I16xHB")
_CODING_STYLE, _WAVELET_OFFSET, _REVERSIBLE = 0x52, 13, 1  # T.800 A.6.1
_RLE_START = struct.Struct("<II")
RLE_HEADER_SIZE = 64


class Codestream(NamedTuple):
    """The header of a JPEG, JPEG-LS or JPEG 2000 frame."""

    syntax: str
    """The most specific one that the frame fits."""
    shape: tuple[int, int, int]
    """Rows, columns and samples."""
    precision: int
    signed: bool = False


def read_codestream(frame: bytes) -> Codestream | None:
    """None if it is none of the three, or states no size."""
    try:
        if frame.startswith(_JPEG_START):
            return _jpeg(frame)
        return _jpeg_2000(frame, frame.index(_JPEG_2000_START))
    except (struct.error, ValueError, IndexError):
        return None


def true_syntax(frame: bytes, label: str) -> str:
    """The syntax of a frame: its label's, unless its own bytes show another kind."""
    if label in syntaxes.FRAME_PER_FRAGMENT:
        return label
    if len(frame) >= RLE_HEADER_SIZE:
        segments, first_offset = _RLE_START.unpack_from(frame)
        if 0 < segments < 16 and first_offset == RLE_HEADER_SIZE:
            return syntaxes.RLE
    found = read_codestream(frame) if label != syntaxes.RLE or is_marked(frame) else None
    if found is None:
        return label
    if found.syntax in syntaxes.LOSSY_METHODS and label not in syntaxes.LOSSY_METHODS:
        return found.syntax
    kinds = (
        syntaxes.LOSSY_JPEG,
        syntaxes.LOSSLESS_JPEG,
        syntaxes.ALL_JPEG_LS,
        syntaxes.ALL_JPEG_2000,
    )
    return label if any({label, found.syntax} <= {*kind} for kind in kinds) else found.syntax


def is_marked(frame: bytes) -> bool:
    return frame.startswith(FRAME_STARTS)


def _jpeg(frame: bytes) -> Codestream:
    start = _segment(frame, len(_JPEG_START), _FRAME_MARKERS)
    precision, rows, columns, samples = _JPEG_FRAME_HEADER.unpack_from(frame, start)
    kinds = {_BASELINE: syntaxes.JPEG_BASELINE, _LOSSLESS: syntaxes.JPEG_LOSSLESS}
    syntax = kinds.get(frame[start + 1], syntaxes.JPEG_EXTENDED)
    if frame[start + 1] == _JPEG_LS:
        scan = _segment(frame, start, {_START_OF_SCAN})
        near = frame[scan + 5 + 2 * frame[scan + 4]]  # T.87 C.2.3
        syntax = syntaxes.JPEG_LS_NEAR_LOSSLESS if near else syntaxes.JPEG_LS
    return Codestream(syntax, (rows, columns, samples), precision)


def _jpeg_2000(frame: bytes, start: int) -> Codestream:
    right, bottom, left, top, samples, depth = _JPEG_2000_SIZE.unpack_from(frame, start)
    wavelet = frame[_segment(frame, start + 2, {_CODING_STYLE}) + _WAVELET_OFFSET]
    syntax = syntaxes.JPEG_2000_LOSSLESS if wavelet == _REVERSIBLE else syntaxes.JPEG_2000
    return Codestream(syntax, (bottom - top, right - left, samples), depth % 128 + 1, depth > 127)


def _segment(frame: bytes, position: int, markers: frozenset[int] | set[int]) -> int:
    """Where the next marker segment of one of these kinds starts."""
    while True:
        position = frame.index(0xFF, position)
        if frame[position + 1] in markers:
            return position
        is_fill = frame[position + 1] == 0xFF
        position += 1 if is_fill else 2 + int.from_bytes(frame[position + 2 : position + 4])
