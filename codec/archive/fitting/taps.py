"""The taps that the encoder offers to the fit. The format allows any within its reach."""

from functools import cache

from codec.archive.model import Tap, ring
from codec.archive.planes import REACH, Source

# Squared radii. Supports are wide because scanners interpolate, in space and in time.
_FIRST_LOW = {Source.OWN: 25}
_SECOND_LOW = {Source.OWN: 25, Source.PREVIOUS: 10}
_LOW = {
    Source.OWN: 25,
    Source.PREVIOUS: 17,
    Source.SECOND_PREVIOUS: 5,
    Source.THIRD_PREVIOUS: 2,
    Source.MEAN: 10,
}
_FIRST_HIGH = {
    Source.OWN: 18,
    Source.LOW: 5,
    Source.NEXT_LOW: 4,
    Source.PREVIOUS_LOW: 2,
    Source.SECOND_NEXT_LOW: 0,
    Source.SECOND_PREVIOUS_LOW: 0,
}
_HIGH = {
    Source.OWN: 25,
    Source.LOW: 9,
    Source.NEXT_LOW: 5,
    Source.PREVIOUS_LOW: 4,
    Source.SECOND_NEXT_LOW: 1,
    Source.SECOND_PREVIOUS_LOW: 1,
    Source.PREVIOUS: 5,
    Source.SECOND_PREVIOUS: 1,
}

# Zero filling in k-space correlates pixels far along the rows and columns.
_ALONG_AXES = [
    (Source.OWN, dy, dx)
    for far in range(5, REACH + 1)
    for dy, dx in [(0, -far), (-far, 0), (-1, -far), (-1, far)]
    if dx < REACH
]


_NEAR = {Source.OWN: 18, Source.PREVIOUS: 1, Source.LOW: 1, Source.NEXT_LOW: 0}


def is_near(tap: Tap) -> bool:
    """Such taps follow the local texture and motion.

    They serve single classes, even where they do not show in a fit of all together.
    """
    source, dy, dx = tap
    return dy * dy + dx * dx <= _NEAR.get(source, -1)


def candidate_taps(low: bool, last_band: int) -> list[Tap]:
    """For a run that ends with `last_band`; the most useful come first."""
    return _candidates(low, min(last_band, 2))


@cache
def _candidates(low: bool, history: int) -> list[Tap]:
    support = ((_FIRST_LOW, _SECOND_LOW, _LOW) if low else (_FIRST_HIGH, _HIGH, _HIGH))[history]

    def remoteness(tap: Tap) -> float:
        source, dy, dx = tap
        return (dy * dy + dx * dx + 0.5) / (support[source] + 1) + 0.01 * source

    near = [tap for source, reach in support.items() for tap in ring(source, 0, reach)]
    return sorted(near, key=remoteness) + [tap for tap in _ALONG_AXES if tap not in near]
