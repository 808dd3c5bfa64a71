"""One restart interval of lossless JPEG-LS (docs/format.md 5.12).

CharLS decodes. Its binding cannot encode with a stream's own parameters, and holds the GIL, so the
encoder is `jpeg_ls_encoder`. The two also prove each other on every frame.
"""

import functools

import numpy as np

from transfer_syntax.jpeg import header as markers
from transfer_syntax.jpeg import jpeg_ls_encoder
from transfer_syntax.jpeg.bits import Samples, empty_words
from transfer_syntax.jpeg.errors import DAMAGED, CodestreamError, expect
from transfer_syntax.jpeg.header import Header, segment
from transfer_syntax.jpeg.jpeg_ls_encoder import Parameters

STANDARD_FILL = 0
_MOST_BITS_PER_SAMPLE = 66
_MOST_STRAY_ZEROS = 4
_BASIC_THRESHOLDS, _LEAST_THRESHOLDS, _DEFAULT_RESET = (3, 7, 21), (2, 3, 4), 64
_ONE_COMPONENT = b"\1\x11\0"
_LOSSLESS_SCAN = b"\1\1\0\0\0\0"


def encode(samples: Samples, header: Header, fill: int) -> bytes:
    """The last byte is completed with the bit `fill`."""
    parameters = _parameters(header)
    expect(samples.max() <= parameters.maximum)
    words = empty_words(_MOST_BITS_PER_SAMPLE * samples.size)
    count = jpeg_ls_encoder.encode(samples, parameters, words)
    coded = np.empty(count // 7 + 2, np.uint8)
    return coded[: jpeg_ls_encoder.stuff(words, count, fill, coded)].tobytes()


def decode(coded: bytes, header: Header, samples: Samples) -> None:
    """Fill `samples`. CharLS sees only a codestream of checked parameters around `coded`."""
    from jpeg_ls import decode_buffer

    frame = markers.FRAME_HEADER.pack(header.precision, *samples.shape, 1)[:-3] + _ONE_COMPONENT
    front = (
        markers.START_OF_IMAGE
        + segment(markers.JPEG_LS_FRAME, frame)
        + segment(markers.JPEG_LS_PRESETS, markers.PRESETS.pack(1, *_parameters(header)[:5]))
        + segment(markers.START_OF_SCAN, _LOSSLESS_SCAN)
    )
    # Some encoders pad with zeros before the marker, which CharLS takes for surplus data.
    zeros = min(_MOST_STRAY_ZEROS, len(coded) - len(coded.rstrip(b"\0")))
    for size in range(len(coded), len(coded) - zeros - 1, -1):
        try:
            decoded, _ = decode_buffer(front + coded[:size] + markers.END_OF_IMAGE)
        except RuntimeError:
            continue
        samples.reshape(-1)[:] = np.frombuffer(decoded, "u1" if header.precision <= 8 else "<u2")
        return
    raise CodestreamError(DAMAGED)


@functools.lru_cache(maxsize=1)
def _parameters(header: Header) -> Parameters:
    """The stream's presets, or their defaults (T.87 C.2.4.1.1)."""
    maximum, *stated, reset = header.presets
    maximum, reset = maximum or (1 << header.precision) - 1, reset or _DEFAULT_RESET
    expect(maximum < 1 << header.precision and 3 <= reset <= max(255, maximum))
    thresholds = [1]
    for value, basic, least in zip(stated, _BASIC_THRESHOLDS, _LEAST_THRESHOLDS, strict=True):
        if maximum >= 128:
            default = (min(maximum, 4095) + 128) // 256 * (basic - least) + least
        else:
            default = max(least, basic // (256 // (maximum + 1)))
        lowest = thresholds[-1]
        thresholds.append(value or (default if lowest <= default <= maximum else lowest))
        expect(lowest <= thresholds[-1] <= maximum)
    _, low, middle, high = thresholds
    bits = max(2, maximum.bit_length())
    limit = 2 * (bits + max(8, bits))
    return Parameters(maximum, low, middle, high, reset, maximum.bit_length(), limit)
