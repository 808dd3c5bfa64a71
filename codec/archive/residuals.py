"""What a band's prediction errors leave behind for later pixels (format.md 3.5).

The size of an error predicts the spread nearby. The sign of a low band's error predicts the
parity of the high band: L drops the half of an odd H, so it lies lower where H is odd.
"""

import numpy as np

from codec.archive.distribution import ERROR_BITS, MEAN_BITS, MEAN_LIMIT, Prediction
from codec.archive.planes import ERROR_LIMIT
from codec.jit import Lanes, clamp, inline, lanes

PULL_LIMIT = 1024
_PULL_GAINS = np.array(
    [22851, 18492, 14921, 12090, 9035, 6376, 4695, 3581, 2496, 1702, 1232, 931, 640, 431, 310, 0],
    np.int32,
)
"""About 4096 / (spread^2 + 0.1), by quarters of an octave from a spread of 1/4."""


@inline
def error_of(value: Lanes, mean: Lanes) -> Lanes:
    miss = (value << MEAN_BITS) - clamp(mean, -MEAN_LIMIT, MEAN_LIMIT)
    return lanes.minimum(lanes.absolute(miss) >> (MEAN_BITS - ERROR_BITS), ERROR_LIMIT)


@inline
def pull_of(value: Lanes, prediction: Prediction) -> Lanes:
    """The signed error over the square of the spread."""
    miss = clamp(((value << MEAN_BITS) - prediction.mean) >> 4, -(1 << 14), 1 << 14)
    quarter = clamp((prediction.octave - 2) * 4 + (prediction.step >> 2), 0, 15)
    return clamp(miss * lanes.look_up(_PULL_GAINS, quarter) >> 12, -PULL_LIMIT, PULL_LIMIT)
