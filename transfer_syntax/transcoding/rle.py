"""RLE (PS3.5 annex G): a second opinion on pydicom's decoder, which cannot do single bits."""

import math
import struct

import numpy as np

from transfer_syntax.pixel_format import Frames
from transfer_syntax.transcoding.image import Image

_HEADER = struct.Struct("<16I")


def decode(frame: bytes, image: Image) -> Frames:
    """There is a segment for each byte of each sample, the most significant first."""
    count, *offsets = _HEADER.unpack_from(frame)
    cell_size, size = image.dtype.itemsize, image.cell.frame_pixels
    if count != image.samples * cell_size:
        raise ValueError(f"the frame has {count} segments")
    bounds = zip(offsets[:count], [*offsets[1:count], len(frame)], strict=True)
    segments = [_unpacked(frame[start:stop], size) for start, stop in bounds]
    if image.is_bitmap:  # Encoders differ on whether a bit gets a byte of its own.
        segments = [each if len(each) == size else _bits(each, size) for each in segments]
    if sum(map(len, segments)) < math.prod(image.shape) * cell_size:
        raise ValueError("a segment is too short")
    planes = np.stack(segments).reshape(image.samples, cell_size, size)
    return np.ascontiguousarray(planes[:, ::-1].transpose(2, 0, 1)).view(f"<u{cell_size}")


def _unpacked(segment: bytes, size: int) -> Frames:
    """What lies beyond `size` is padding."""
    found, position = bytearray(), 0
    while len(found) < size and position < len(segment):
        control = segment[position]
        position += 1
        if control < 128:
            found += segment[position : position + control + 1]
            position += control + 1
        elif control > 128:
            found += segment[position : position + 1] * (257 - control)
            position += 1
    return np.frombuffer(found, "u1")[:size]


def _bits(packed: Frames, size: int) -> Frames:
    return np.unpackbits(packed, bitorder="little")[:size]
