"""Graph-compensated Haar lifting (docs/format.md, section 2).

With P the graph's matrix: H = second - P first, and L = first + floor((I + P'P)^-1 P' H).
Each pixel has one edge, so P'P is diagonal and L is the mean of a pixel of the first frame and
all pixels linked to it. L therefore never leaves the range of the samples.

Most pixels do not move. So each step runs in vectors as if none did, and then mends the others.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.errors import StreamError, require
from codec.jit import inline, kernel, wide
from codec.profile import Motion, Samples

RADIUS = 3
UNCLIPPED = 65535

HighBands = NDArray[np.int32]
Offsets = NDArray[np.int8]
Indices = NDArray[np.int64]
_BAD_EDGE = "an edge leaves the frame or its radius"


class Links(NamedTuple):
    """The edges of one pair that move: flat indices in its second frame, and in its first."""

    sources: Indices
    targets: Indices


class Lifting:
    """Splits pairs of frames and merges them again. All arrays are flat frames of one size."""

    def __init__(self, pixels: int, bound: int) -> None:
        self._bound = bound
        self._changes = np.zeros((pixels, 2), np.int32)

    def split(
        self, first: Samples, second: Samples, links: Links, low: Samples, high: HighBands
    ) -> None:
        _predict(first, second, links, high)
        low[:] = first
        _update(low, 1, high, links, self._bound, self._changes)

    def merge(self, low: Samples, high: HighBands, links: Links, second: Samples) -> None:
        """`low` becomes the first frame."""
        _update(low, -1, high, links, self._bound, self._changes)
        _restore(low, high, links, second)


def lift(samples: Samples, motion: Motion, bound: int = UNCLIPPED) -> tuple[Samples, HighBands]:
    """Split into ceil(T/2) low and floor(T/2) high bands; the update is clipped to `bound`."""
    samples = _own(samples, np.uint16)
    try:
        links = links_of(motion, samples.shape)
    except StreamError:
        raise ValueError(f"motion must fit the frames and stay within radius {RADIUS}") from None
    return lift_along(samples, links, bound)


def lift_along(samples: Samples, links: list[Links], bound: int) -> tuple[Samples, HighBands]:
    """`lift` for C-contiguous samples, with the links of each pair."""
    low = np.empty_like(samples[::2], order="C")
    low[-1] = samples[-1]
    high = np.empty((len(links), *samples.shape[1:]), np.int32)
    lifting = Lifting(samples[0].size, bound)
    for pair, moved in enumerate(links):
        first, second = samples[2 * pair].ravel(), samples[2 * pair + 1].ravel()
        lifting.split(first, second, moved, low[pair].ravel(), high[pair].ravel())
    return low, high


def unlift(low: Samples, high: HighBands, motion: Motion, bound: int = UNCLIPPED) -> Samples:
    """Undo `lift`. Safe on arrays from a stream: what does not fit raises StreamError."""
    high = _own(high, np.int32)
    require(
        low.ndim == high.ndim == 3
        and low.shape[1:] == high.shape[1:]
        and len(low) - len(high) in (0, 1),
        "the low and high bands differ in shape",
    )
    samples = np.empty((len(low) + len(high), *low.shape[1:]), np.uint16)
    samples[::2] = low
    lifting = Lifting(samples[0].size, bound)
    for pair, links in enumerate(links_of(motion, samples.shape)):
        first, second = samples[2 * pair].ravel(), samples[2 * pair + 1].ravel()
        lifting.merge(first, high[pair].ravel(), links, second)
    return samples


def links_of(motion: Motion, shape: tuple[int, ...]) -> list[Links]:
    """For each pair of a sequence. Motion that does not fit it raises StreamError."""
    require(motion.dy.shape == motion.dx.shape == (shape[0] // 2, *shape[1:]), _BAD_EDGE)
    links = []
    for dy, dx in zip(_own(motion.dy, np.int8), _own(motion.dx, np.int8), strict=True):
        sources = np.flatnonzero((dy | dx) != 0)
        links.append(Links(sources, np.empty_like(sources)))
        require(_aim(links[-1], dy.take(sources), dx.take(sources), *shape[1:]), _BAD_EDGE)
    return links


def compensate(first: NDArray[np.integer], motion: Motion) -> NDArray[np.integer]:
    """P applied to one frame per pair."""
    pairs, rows, columns = motion.dy.shape
    pair, y, x = np.ogrid[:pairs, :rows, :columns]
    return np.asarray(first[pair, y + motion.dy, x + motion.dx])


def _own(array: NDArray[np.generic], dtype: type[np.generic]) -> NDArray[Any]:
    """The one layout that the kernels are compiled for."""
    return np.require(array, dtype, ["C", "A", "E"])


@kernel
def _aim(links: Links, dy: Offsets, dx: Offsets, rows: int, columns: int) -> bool:
    """Fill the targets, and tell whether all are within the frame and the radius."""
    for index in range(len(dy)):
        down, right = wide(dy[index]), wide(dx[index])
        y, x = divmod(links.sources[index], columns)
        inside = 0 <= y + down < rows and 0 <= x + right < columns
        if not inside or max(abs(down), abs(right)) > RADIUS:
            return False
        links.targets[index] = (y + down) * columns + x + right
    return True


@kernel
def _predict(first: Samples, second: Samples, links: Links, high: HighBands) -> None:
    for pixel in range(len(high)):
        high[pixel] = np.int32(second[pixel]) - np.int32(first[pixel])
    for index in range(len(links.sources)):
        source = links.sources[index]
        high[source] = np.int32(second[source]) - np.int32(first[links.targets[index]])


@kernel
def _restore(first: Samples, high: HighBands, links: Links, second: Samples) -> None:
    for pixel in range(len(high)):
        second[pixel] = high[pixel] + first[pixel]
    for index in range(len(links.sources)):
        source = links.sources[index]
        second[source] = high[source] + first[links.targets[index]]


@inline
def _clip(update: int, bound: int) -> Any:
    return min(max(np.int32(update), np.int32(-bound)), np.int32(bound))


@kernel
def _update(
    frame: Samples, sign: int, high: HighBands, links: Links, bound: int, changes: HighBands
) -> None:
    """Add or subtract floor(U H), clipped.

    `changes` is zero before and after. Meanwhile it holds what the links change about each pixel's
    sum of H and its number of edges.
    """
    for pixel in range(len(high)):
        frame[pixel] += sign * _clip(high[pixel] >> 1, bound)
    for index in range(len(links.sources)):
        source, target = links.sources[index], links.targets[index]
        changes[source, 0] -= high[source]
        changes[source, 1] -= 1
        changes[target, 0] += high[source]
        changes[target, 1] += 1
    for index in range(len(links.sources)):
        for pixel in (links.sources[index], links.targets[index]):
            update = (high[pixel] + changes[pixel, 0]) // (2 + changes[pixel, 1])
            frame[pixel] += sign * (_clip(update, bound) - _clip(high[pixel] >> 1, bound))
            changes[pixel, 0] = changes[pixel, 1] = 0
