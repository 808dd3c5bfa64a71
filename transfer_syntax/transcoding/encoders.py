"""Each lossless encoder behind one signature, loaded when it is first needed.

Each takes (rows, columns) or (rows, columns, samples), and the precision in bits.
"""

import struct
from collections.abc import Callable

import numpy as np

from transfer_syntax.pixel_format import Frames
from transfer_syntax.transcoding import syntaxes

_SAMPLES_SIDE_BY_SIDE = 2
_HUFFMAN_TABLE = 0xC4
# For the 17 categories of a difference, the commonest first: how many codes have 1, 2, ... bits.
_CODE_COUNTS = bytes([0, 1, 5, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0])


def _jpeg_ls(samples: Frames, precision: int) -> bytes:
    from jpeg_ls import encode_buffer

    shape = np.atleast_3d(samples).shape
    return bytes(encode_buffer(samples.tobytes(), *shape, precision, 0, _SAMPLES_SIDE_BY_SIDE))


def _jpeg_2000(samples: Frames, precision: int) -> bytes:
    from openjpeg.utils import encode_array

    return bytes(encode_array(samples, precision, use_mct=False))


def _jpeg_lossless(samples: Frames, precision: int) -> bytes:
    """With predictor 1 (T.81 H.1.2.1), and all samples of a pixel in one scan."""
    from transfer_syntax.jpeg import header, lossless

    cells = np.atleast_3d(samples.view(f"u{samples.itemsize}")).astype(np.uint16)
    rows, columns, count = cells.shape
    differences = np.diff(cells, axis=1, prepend=cells[:, :1])
    first = np.full((1, count), 1 << precision - 1, np.uint16)
    differences[:, 0] = np.diff(cells[:, 0], axis=0, prepend=first)
    categories = np.frexp(np.abs(differences.view(np.int16).astype(np.float32)))[1]
    by_frequency = np.argsort(-np.bincount(categories.ravel(), minlength=17), kind="stable")
    table = _CODE_COUNTS + bytes(by_frequency.tolist())
    # The scan coder takes one component. This one row has the same differences as all of them.
    row = np.cumsum(differences, dtype=np.uint16)[np.newaxis] + np.uint16(0x8000)
    as_one_row = header.Header(0, False, 16, (1, row.size), 1, 0, 1, table)
    names = range(1, count + 1)
    frame = struct.pack(">BHHB", precision, rows, columns, count)
    frame += b"".join(bytes([name, 0x11, 0]) for name in names)
    scan = bytes([count, *(byte for name in names for byte in (name, 0)), 1, 0, 0])
    return b"".join(
        [
            header.START_OF_IMAGE,
            header.segment(header.LOSSLESS_FRAME, frame),
            header.segment(_HUFFMAN_TABLE, b"\0" + table),
            header.segment(header.START_OF_SCAN, scan),
            lossless.encode(row, as_one_row, lossless.STANDARD_FILL),
            header.END_OF_IMAGE,
        ]
    )


ENCODERS: dict[str, Callable[[Frames, int], bytes]] = {
    syntaxes.JPEG_LS: _jpeg_ls,
    syntaxes.JPEG_2000_LOSSLESS: _jpeg_2000,
    syntaxes.JPEG_LOSSLESS_SV1: _jpeg_lossless,
}
