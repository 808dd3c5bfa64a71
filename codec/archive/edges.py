"""The graph as a map of labels, and the band that is coded in place of H (format.md 3.10)."""

import numpy as np

from codec.bitstream.label_maps import Labels
from codec.jit import kernel, wide
from codec.lifting import RADIUS, HighBands, Links
from codec.profile import Motion, Samples

SIDE = 2 * RADIUS + 1
EDGE_COUNT = SIDE * SIDE
_STEPS = (np.arange(SIDE) + RADIUS) % SIDE - RADIUS  # 0, 1, 2, 3, -3, -2, -1
EDGE_DY, EDGE_DX = np.repeat(_STEPS, SIDE), np.tile(_STEPS, SIDE)
_DY, _DX = EDGE_DY.astype(np.int8), EDGE_DX.astype(np.int8)


def to_motion(edges: Labels) -> Motion:
    return Motion(_DY[edges], _DX[edges])


def to_links(edges: Labels) -> Links:
    """For one pair."""
    labels = edges.ravel()
    sources = labels.astype(np.bool_).nonzero()[0]
    moved = labels[sources]
    return Links.of(sources, _DY[moved], _DX[moved], edges.shape)


@kernel
def add_displacement(high: HighBands, low: Samples, links: Links, sign: int) -> None:
    """Add or subtract P L - L, in place, in flat bands.

    Edges leave steps in H wherever they change. H + P L - L is as smooth as a plain difference
    of frames, so it is much cheaper to code.
    """
    for index in range(len(links.sources)):
        source, target = links.sources[index], links.targets[index]
        high[source] += sign * (wide(low[target]) - wide(low[source]))
