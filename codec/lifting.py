"""Graph-compensated Haar lifting (docs/format.md, section 2).

With P the graph's matrix: H = second - P first, and L = first + floor((I + P'P)^-1 P' H).
Each pixel has one edge, so P'P is diagonal and L is the mean of a pixel of the first frame and
all pixels linked to it. L therefore never leaves the range of the samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.errors import require
from codec.jit import inline, kernel
from codec.profile import Motion, Samples

RADIUS = 3
UNCLIPPED = 65535

HighBands = NDArray[np.int32]
Offsets = NDArray[np.int8]


class _Tally(NamedTuple):
    """Room for the update of one frame."""

    total: HighBands
    links: NDArray[np.int8]
    relinked: NDArray[np.bool_]

    @classmethod
    def of(cls, rows: int, columns: int) -> "_Tally":
        shape = rows, columns
        return cls(np.empty(shape, np.int32), np.empty(shape, np.int8), np.empty(rows, np.bool_))


def lift(samples: Samples, motion: Motion, bound: int = UNCLIPPED) -> tuple[Samples, HighBands]:
    """Split into ceil(T/2) low and floor(T/2) high bands; the update is clipped to `bound`."""
    samples, motion = _own(samples, np.uint16), _own_motion(motion)
    if not _stays_inside(motion, samples.shape):
        raise ValueError(f"motion must fit the frames and stay within radius {RADIUS}")
    low = samples[::2].copy()
    high = np.empty(motion.dy.shape, np.int32)
    tally = _Tally.of(*samples.shape[1:])
    for pair, (dy, dx) in enumerate(zip(*motion, strict=True)):
        _high_band(samples[2 * pair], samples[2 * pair + 1], dy, dx, high[pair])
        _add_update(low[pair], 1, high[pair], dy, dx, int(bound), tally)
    return low, high


def unlift(low: Samples, high: HighBands, motion: Motion, bound: int = UNCLIPPED) -> Samples:
    """Undo `lift`. Safe on arrays from a stream: what does not fit raises StreamError."""
    low, high, motion = _own(low, np.uint16), _own(high, np.int32), _own_motion(motion)
    require(
        low.ndim == high.ndim == 3
        and low.shape[1:] == high.shape[1:]
        and len(low) - len(high) in (0, 1),
        "the low and high bands differ in shape",
    )
    samples = np.empty((len(low) + len(high), *low.shape[1:]), np.uint16)
    check_motion(motion, samples.shape)
    samples[::2] = low
    tally = _Tally.of(*samples.shape[1:])
    for pair, (dy, dx) in enumerate(zip(*motion, strict=True)):
        _add_update(samples[2 * pair], -1, high[pair], dy, dx, int(bound), tally)
        _second_frame(samples[2 * pair], high[pair], dy, dx, samples[2 * pair + 1])
    return samples


def check_motion(motion: Motion, shape: tuple[int, ...]) -> None:
    require(_stays_inside(motion, shape), "an edge leaves the frame or its radius")


def compensate(first: NDArray[np.integer], motion: Motion) -> NDArray[np.integer]:
    """P applied to one frame per pair."""
    pairs, rows, columns = motion.dy.shape
    pair, y, x = np.ogrid[:pairs, :rows, :columns]
    return np.asarray(first[pair, y + motion.dy, x + motion.dx])


def _own(array: NDArray[np.generic], dtype: type[np.generic]) -> NDArray[Any]:
    """The one layout that the kernels are compiled for."""
    return np.require(array, dtype, ["C", "A", "W", "E"])


def _own_motion(motion: Motion) -> Motion:
    return Motion(_own(motion.dy, np.int8), _own(motion.dx, np.int8))


def _stays_inside(motion: Motion, shape: tuple[int, ...]) -> bool:
    frames, rows, columns = shape
    if not motion.dy.shape == motion.dx.shape == (frames // 2, rows, columns):
        return False
    return _offsets_fit(motion.dy) and _offsets_fit(motion.dx.swapaxes(1, 2))


def _offsets_fit(offsets: Offsets) -> bool:
    """Whether offsets along axis 1 keep to the radius and, near the borders, to the frame."""
    if offsets.size == 0:
        return True
    return bool(offsets.min() >= -RADIUS and offsets.max() <= RADIUS) and all(
        offsets[:, distance].min() >= -distance and offsets[:, -1 - distance].max() <= distance
        for distance in range(min(RADIUS, offsets.shape[1]))
    )


@inline
def _moves(dy: Offsets, dx: Offsets) -> bool:
    """Whether a row holds motion. Most do not, and take loops that vectorise."""
    seen = np.int8(0)
    for x in range(len(dy)):
        seen = np.int8(seen | dy[x] | dx[x])
    return bool(seen != 0)


@kernel
def _high_band(first: Samples, second: Samples, dy: Offsets, dx: Offsets, high: HighBands) -> None:
    rows, columns = high.shape
    for y in range(rows):
        if _moves(dy[y], dx[y]):
            for x in range(columns):
                high[y, x] = np.int32(second[y, x]) - np.int32(first[y + dy[y, x], x + dx[y, x]])
        else:
            for x in range(columns):
                high[y, x] = np.int32(second[y, x]) - np.int32(first[y, x])


@kernel
def _second_frame(
    first: Samples, high: HighBands, dy: Offsets, dx: Offsets, second: Samples
) -> None:
    rows, columns = high.shape
    for y in range(rows):
        if _moves(dy[y], dx[y]):
            for x in range(columns):
                second[y, x] = high[y, x] + first[y + dy[y, x], x + dx[y, x]]
        else:
            for x in range(columns):
                second[y, x] = high[y, x] + first[y, x]


@kernel
def _add_update(
    frame: Samples, sign: int, high: HighBands, dy: Offsets, dx: Offsets, bound: int, tally: _Tally
) -> None:
    """Add or subtract floor(U H), clipped."""
    rows, columns = high.shape
    total, links, relinked = tally
    for y in range(rows):
        relinked[y] = False
        for x in range(columns):
            total[y, x], links[y, x] = high[y, x], 1
    for y in range(rows):
        if _moves(dy[y], dx[y]):
            for x in range(columns):
                if dy[y, x] or dx[y, x]:
                    total[y, x] -= high[y, x]
                    links[y, x] -= 1
                    total[y + dy[y, x], x + dx[y, x]] += high[y, x]
                    links[y + dy[y, x], x + dx[y, x]] += 1
                    relinked[y] = relinked[y + dy[y, x]] = True
    for y in range(rows):
        if relinked[y]:
            for x in range(columns):
                if links[y, x] != 1:  # doubled, because the loop below halves
                    total[y, x] = 2 * (total[y, x] // (1 + links[y, x]))
        for x in range(columns):
            frame[y, x] += sign * min(max(total[y, x] >> 1, -bound), bound)
