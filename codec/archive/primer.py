"""Running every kernel once. Each has one signature, whatever the caller's arrays are like."""

import numpy as np

from codec import version1
from codec.archive.decoder import decode
from codec.archive.encoder import encode
from codec.container import StreamInfo

# So that the decoder is warmed without the encoder: the layers of three lifted frames of one
# pixel, by their span. The high band of the larger needs more than 16 bits.
_LAYERS = {
    1: (
        ("010200000000ff000002000000ea08ab6f0bda003f8ffffdafffff"),
        ("0200000083ff0080000000004a08ab6b09c22bffffafffff"),
    ),
    20000: (
        (
            "0102000000e58781914e000000ea08ab6d9d7e5c4ad3f93976825010000142007fffe2d1f264c99b570e9e3e"
            "7ee51ed5cc193264c8"
        ),
        (
            "02000000b6c5b906ba0500000002710a822adac139ca92000003fc7467fffc7a379e79e7c8488909494993c8"
            "89f79e79e0"
        ),
    ),
}


def warm_up(encoder: bool) -> None:
    version1.warm_up()
    for span, layers in _LAYERS.items():
        info = StreamInfo((3, 1, 1), np.dtype(np.uint16), "archive", 0, span, 0, 0, 0, 2)
        decode(info, *map(bytes.fromhex, layers))
    if encoder:
        # Big enough for several classes, with a moving edge and noise.
        time, _, x = np.ogrid[:8, :128, :128]
        noise = np.random.default_rng(0).integers(0, 8, (8, 128, 128))
        encode((200 * (x > 60 + time) + noise).astype(np.uint16), preview=True)
