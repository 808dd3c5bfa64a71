"""How much motion to buy: as much as the preview needs, and never more than the budget."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from codec.archive.edges import to_links
from codec.archive.motion_search import MotionSearch
from codec.archive.planes import Mask
from codec.bitstream.label_maps import Labels
from codec.jit import kernel, wide
from codec.lifting import UNCLIPPED, Lifting, Links
from codec.profile import Layers, Samples

DEFAULT_BUDGET = 0.02
DEFAULT_GAIN_DB = 1.1
"""The PSNR_LP over uncompensated Haar at which the default stops spending."""
BITS_PER_ESTIMATED_BIT = 1.8
MARGINS = (0.93, 0.8, 0.6, 0.4, 0.0)
"""After each attempt that overspends, the next aims at this share of the budget."""
LOWEST_PRICE = 1 / 16


def add_motion(
    still: Layers,
    samples: Samples,
    background: Mask,
    bound: int,
    budget: float | None,
    encode: Callable[[Labels], Layers],
) -> Layers:
    """Encode again with edges, at most `budget` times the size of `still` larger than it."""
    haar_error = _preview_error(samples, np.zeros(samples[1::2].shape, np.uint8), UNCLIPPED)
    allowed = 8 * size_of(still) * (DEFAULT_BUDGET if budget is None else budget)
    if haar_error == 0 or allowed == 0 or (budget is None and bound == 0):
        return still
    search = lru_cache(2)(MotionSearch(samples, background, bound).edges)
    enough = haar_error / 10 ** (DEFAULT_GAIN_DB / 10)
    price = 16 * haar_error / (len(samples) // 2 * background.size)
    affordable = allowed / BITS_PER_ESTIMATED_BIT

    def gain(price: float) -> float:
        error = _preview_error(samples, search(price)[0], bound)
        return math.log((enough + 1) / (error + 1))

    def overspend(price: float) -> float:
        return math.log((search(price)[1] + 1) / (affordable + 1))

    if budget is None:
        price = _bracket(gain, price, tolerance=0.01)[0]
    for margin in MARGINS:
        if budget is not None or overspend(price) > 0:
            price = _bracket(overspend, price, tolerance=0.04)[1]
        edges, estimate = search(price)
        if not edges.any():
            break
        layers = encode(edges)
        spent = 8 * (size_of(layers) - size_of(still))
        if spent <= allowed:
            return layers
        affordable = margin * estimate * allowed / spent
    return still


def size_of(layers: Layers) -> int:
    return len(layers.base) + len(layers.enhancement)


def _bracket(
    falling: Callable[[float], float], price: float, tolerance: float
) -> tuple[float, float]:
    """Prices on either side of the zero of a falling function, or the nearest that were found."""
    low = high = price
    above = below = falling(price)
    for _ in range(24):
        if above < 0 and low > LOWEST_PRICE:
            high, below, low = low, above, low / 2
            above = falling(low)
        elif below > 0:
            low, above, high = high, below, high * 2
            below = falling(high)
    for _ in range(4):
        if above - below <= 2 * tolerance or above < 0 or below > 0:
            break
        share = min(max(above / (above - below), 0.2), 0.8)
        price = low * (high / low) ** share
        if (value := falling(price)) >= 0:
            low, above = price, value
        else:
            high, below = price, value
    return low, high


def _preview_error(samples: Samples, edges: Labels, bound: int) -> float:
    """The sum of squares behind PSNR_LP: L against first, and P L against second."""
    frames, total = samples.reshape(len(samples), -1), 0
    lifting = Lifting(frames[0].size, bound)
    low, high = np.empty_like(frames[0]), np.empty(frames[0].size, np.int32)
    for first, second, links in zip(frames[::2], frames[1::2], map(to_links, edges), strict=False):
        lifting.split(first, second, links, low, high)
        total += _squared_error(first, second, low, links)
    return float(total)


@kernel
def _squared_error(first: Samples, second: Samples, low: Samples, links: Links) -> int:
    total = 0
    for pixel in range(len(low)):
        total += (wide(first[pixel]) - wide(low[pixel])) ** 2
        total += (wide(second[pixel]) - wide(low[pixel])) ** 2
    for index in range(len(links.sources)):
        source = links.sources[index]
        total -= (wide(second[source]) - wide(low[source])) ** 2
        total += (wide(second[source]) - wide(low[links.targets[index]])) ** 2
    return total
