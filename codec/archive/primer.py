"""Running every kernel once. Each has one signature, whatever the caller's arrays are like."""

import numpy as np

from codec import version1
from codec.archive.decoder import decode
from codec.archive.encoder import encode
from codec.container import StreamInfo

# Three frames of one pixel, in the lifted mode. So the decoder is warmed without the encoder.
_BASE = bytes.fromhex("01020000004f729a2702000000ea08ab6f0ce800fd5ffff6beca53891224c101c65c")
_ENHANCEMENT = bytes.fromhex("0200000083ff0080000000004a08ab6b0ac4affffebffffc")
_INFO = StreamInfo((3, 1, 1), np.dtype(np.uint8), "archive", 0, 1, 0, 0, 0, 2)


def warm_up(encoder: bool) -> None:
    version1.warm_up()
    decode(_INFO, _BASE, _ENHANCEMENT)
    if encoder:
        # Big enough for several classes, with a moving edge and noise.
        time, _, x = np.ogrid[:8, :128, :128]
        noise = np.random.default_rng(0).integers(0, 8, (8, 128, 128))
        encode((200 * (x > 60 + time) + noise).astype(np.uint16), preview=True)
