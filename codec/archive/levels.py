"""Packing the grey levels of data that was scaled up and uses only some (format.md 3.4)."""

import numpy as np

from codec.bitstream.fields import Integers
from codec.profile import Samples

SAMPLE_PIXELS = 1 << 16


def find_levels(samples: Samples) -> Integers:
    """The levels to number consecutively, or none where that would not pay."""
    flat = samples.ravel()
    none = np.zeros(0, np.int64)
    # Levels missing from a sample only make packing look better, so a no is final.
    if _saved_bits(np.bincount(flat[:: 1 + flat.size // SAMPLE_PIXELS | 1])) < 0.1:
        return none
    counts = sum(np.bincount(frame.ravel(), minlength=1 << 16) for frame in _chunks(flat))
    saved = _saved_bits(np.asarray(counts))
    if saved < 0.1:
        return none
    used = np.flatnonzero(counts)
    # Wide gaps get levels of their own: then ranks stay about proportional to values.
    gaps = np.diff(used)
    weights = np.minimum(np.asarray(counts)[used[1:]], np.asarray(counts)[used[:-1]])
    usual = np.quantile(gaps, 0.9, weights=weights, method="inverted_cdf")
    ranks = np.append(0, np.cumsum(-(-gaps // usual)))
    levels = np.rint(np.interp(np.arange(ranks[-1] + 1), ranks, used)).astype(np.int64)
    table_bits = len(levels) * (2 + np.log2(usual))
    return levels if usual > 1 and saved * flat.size > 4 * table_bits else none


def to_ranks(samples: Samples, levels: Integers) -> Samples:
    if len(levels) == 0:
        return samples
    ranks = np.zeros(levels[-1] + 1, np.uint16)
    ranks[levels] = np.arange(len(levels))
    return ranks[samples]


def from_ranks(ranks: Samples, levels: Integers) -> Samples:
    return levels.astype(np.uint16).take(ranks, mode="clip") if len(levels) else ranks


def _chunks(flat: Samples) -> list[Samples]:
    """bincount widens its input to 64 bits, so it gets a piece at a time."""
    return np.array_split(flat, 1 + flat.size // (1 << 20))


def _saved_bits(counts: Integers) -> float:
    """Per pixel, from the distance of each level to its neighbours."""
    used = np.flatnonzero(counts)
    if len(used) < 3:
        return 0.0
    gaps = np.diff(used)
    room = np.minimum((gaps[:-1] + gaps[1:]) / 2, 2 * np.minimum(gaps[:-1], gaps[1:]))
    return float((counts[used[1:-1]] * np.log2(room)).sum() / counts.sum())
