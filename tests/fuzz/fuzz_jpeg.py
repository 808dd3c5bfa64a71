"""Fuzz the taking apart and the rebuilding of JPEG Lossless and JPEG-LS frames.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) \\
        python -m tests.fuzz.fuzz_jpeg CORPUS_FOLDER -max_total_time=600

Needs the `fuzz` extra. After a first byte that chooses the pixel format, an input is tried both as
a frame's items and as a framing.
"""

import sys
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
from pydicom.encaps import fragment_frame, itemize_fragment

KERNELS = [f"transfer_syntax.jpeg.{name}" for name in ("bits", "lossless", "jpeg_ls_encoder")]

with atheris.instrument_imports(include=["transfer_syntax"], exclude=KERNELS):
    from tests.support.instances import beating_frames
    from tests.transfer_syntax.jpeg.encoders import lossless, ls, segment
    from transfer_syntax.jpeg import pixel_data
    from transfer_syntax.jpeg.errors import CodestreamError
    from transfer_syntax.pixel_format import PixelFormat, PixelLayout

SIDE = 16
FORMATS = [
    PixelFormat(SIDE, SIDE, bits, bits, bits - 1, signed)
    for bits in (16, 8)
    for signed in (False, True)
]
NOISE = np.random.default_rng(0).integers(0, 1 << 16, (SIDE, SIDE))
EMPTY_TABLE = itemize_fragment(b"")


def try_input(content):
    choice, content = int.from_bytes(content[:1]), content[1:]
    pixel_format = FORMATS[choice % len(FORMATS)]
    layout = PixelLayout(pixel_format, 1 + (choice >> 7), 0, False, 0, encapsulated=True)
    data = EMPTY_TABLE + content
    # In the node, the scan of the data set has found that no item runs past the end.
    if pixel_data.rebuild_obstacle(data, layout) is None:
        for span in pixel_data.frame_spans(data, layout):
            cells, framing = pixel_data.take_apart(data[span], pixel_format)
            assert pixel_data.rebuild(cells, framing, pixel_format) == data[span]
    with suppress(CodestreamError):
        cells = (NOISE >> (choice >> 2 & 15)).astype(pixel_format.dtype)
        pixel_data.rebuild(cells, content, pixel_format)


def write_seeds(corpus):
    (wide,), (narrow,) = beating_frames(1, SIDE), beating_frames(1, SIDE, dtype=np.uint8)
    presets = segment(0xF8, bytes.fromhex("010fff0012004301140040")) + b"\xff\xda"
    frames = [
        (0, lossless(wide)),
        (1, lossless(wide, 12, 6, 1, restart_rows=4, fill=0, extra=segment(0xFE, b"note"))),
        (2, lossless(narrow, 8, 4, padding=b"\xff")),
        (0, ls(wide, 12).replace(b"\xff\xda", presets, 1)),
        (1, ls(wide & 0x700, restart_rows=8, padding=b"\0")),
        (2, ls(narrow, 8)),
    ]
    corpus.mkdir(parents=True)
    for number, (choice, frame) in enumerate(frames):
        items = b"".join(map(itemize_fragment, fragment_frame(frame, 1 + number % 2)))
        _, framing = pixel_data.take_apart(items, FORMATS[choice])
        (corpus / f"one-{number}").write_bytes(bytes([choice]) + items)
        (corpus / f"two-{number}").write_bytes(bytes([choice | 0x80]) + 2 * items)
        (corpus / f"framing-{number}").write_bytes(bytes([choice | 9 << 2]) + framing)


if __name__ == "__main__":
    if not Path(sys.argv[1]).exists():
        write_seeds(Path(sys.argv[1]))
    atheris.Setup(sys.argv, try_input)
    atheris.Fuzz()
