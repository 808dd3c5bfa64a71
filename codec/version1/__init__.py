"""The decoder for version 1 of the archive profile (docs/format.md, section 3.11).

It is frozen: stored streams depend on it, and it uses nothing of `codec.archive`.
"""

import numpy as np

from codec.container import StreamInfo
from codec.version1.layers import decode, decode_motion, decode_preview

__all__ = ["decode", "decode_motion", "decode_preview", "warm_up"]

# Two frames of one pixel, 0 and 1, in the lifted mode.
_BASE = bytes.fromhex(
    "0108000000803a008000000000000000800000000000000080000000000000008000000000e8ac6b523dafff"
    "ffafffff12"
)
_ENHANCEMENT = bytes.fromhex(
    "08000000f675008000000000000000800000000000000080000000000000008000000000a2b1ad48f265ffff"
    "f5ffffe240"
)
_INFO = StreamInfo((2, 1, 1), np.dtype(np.uint8), "archive", 0, 1, 0, 0, 0)


def warm_up() -> None:
    decode(_INFO, _BASE, _ENHANCEMENT)
