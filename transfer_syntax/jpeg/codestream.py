"""A frame's codestream as its pixels and an outline of all its other bytes (docs/format.md 5.9)."""

import functools
import re
from typing import NamedTuple

import numpy as np

from transfer_syntax.jpeg import jpeg_ls, lossless
from transfer_syntax.jpeg.bits import Samples
from transfer_syntax.jpeg.errors import CONTRADICTORY, IRREGULAR, CodestreamError, expect
from transfer_syntax.jpeg.header import END_OF_IMAGE, Header, read_header
from transfer_syntax.pixel_format import Frames, PixelFormat

# In coded data, T.81 follows FF with a zero byte and T.87 with a zero bit.
_MARKER = {False: re.compile(rb"\xff[^\0]"), True: re.compile(rb"\xff[\x80-\xff]")}
_RESTART = re.compile(rb"\xff+([\xd0-\xd7])")
# More than this between the last code and its marker is a sign of damage, not padding.
_PADDING = re.compile(rb"[\0\xff]{0,4}")


class Outline(NamedTuple):
    """What is left of a codestream without the coded data of its restart intervals."""

    fill: int
    """The bit that completes the last byte of each interval."""
    literals: list[bytes]
    """The header, then what follows each interval."""


def take_apart(codestream: bytes, pixel_format: PixelFormat) -> tuple[Frames, Outline]:
    """Raises CodestreamError unless `rebuild` gives the same bytes again."""
    header = _header(codestream, pixel_format)
    coder = jpeg_ls if header.is_jpeg_ls else lossless
    stored, markers = _split(codestream, header)
    samples = np.empty(header.shape, np.uint16)
    for rows, coded in zip(header.intervals, stored, strict=True):
        coder.decode(coded, header, samples[rows])
    cells = _cells(samples, header, pixel_format)
    for fill in (coder.STANDARD_FILL, 1 - coder.STANDARD_FILL):
        literals = [codestream[: header.size]]
        for coded, again, marker in zip(stored, _encode(cells, header, fill), markers, strict=True):
            if not (coded.startswith(again) and _PADDING.fullmatch(coded, len(again))):
                break
            literals.append(coded[len(again) :] + marker)
        else:
            return cells, Outline(fill, literals)
    raise CodestreamError(IRREGULAR)


def rebuild(cells: Frames, outline: Outline, pixel_format: PixelFormat) -> bytes:
    front, *following = outline.literals
    header = _repeated_header(front, pixel_format)
    expect(header.size == len(front) and len(following) == len(header.intervals))
    pieces = zip(_encode(cells, header, outline.fill), following, strict=True)
    return b"".join([front, *(piece for pair in pieces for piece in pair)])


def _header(codestream: bytes, pixel_format: PixelFormat) -> Header:
    header = read_header(codestream)
    expect(header.shape == (pixel_format.rows, pixel_format.columns), CONTRADICTORY)
    expect(header.precision <= pixel_format.bits_allocated, CONTRADICTORY)
    return header


# The frames of a series mostly have the same one.
_repeated_header = functools.lru_cache(maxsize=1)(_header)


def _split(codestream: bytes, header: Header) -> tuple[list[bytes], list[bytes]]:
    """The bytes of each interval, and after each its restart marker or the rest of the frame."""
    stored, markers = [], []
    position, last = header.size, len(header.intervals) - 1
    for number in range(last + 1):
        marker = _MARKER[header.is_jpeg_ls].search(codestream, position)
        end = marker.start() if marker else len(codestream)
        stored.append(codestream[position:end])
        if number == last:
            position = len(codestream)
        else:
            restart = _RESTART.match(codestream, end)
            position = restart.end() if restart and restart[1][0] % 8 == number % 8 else 0
            expect(position)
        markers.append(codestream[end:position])
    expect(END_OF_IMAGE in markers[-1])
    return stored, markers


def _cells(samples: Samples, header: Header, pixel_format: PixelFormat) -> Frames:
    """Samples beyond the precision are damage, unless an encoder took them for negative."""
    cells = samples << header.point_transform
    if int(cells.max()) >> header.precision:
        half, signed = 1 << (header.precision - 1), cells.view(np.int16)
        expect(pixel_format.signed and signed.min() >= -half and signed.max() < half)
    return cells.astype(pixel_format.dtype)


def _encode(cells: Frames, header: Header, fill: int) -> list[bytes]:
    coder = jpeg_ls if header.is_jpeg_ls else lossless
    samples = cells.view(f"u{cells.itemsize}").astype(np.uint16) >> header.point_transform
    return [coder.encode(samples[rows], header, fill) for rows in header.intervals]
