"""The graph as a map of labels, and the band that is coded in place of H (format.md 3.10)."""

import numpy as np

from codec.bitstream.label_maps import Labels
from codec.errors import require
from codec.jit import kernel, lanes, wide
from codec.lifting import RADIUS, HighBands, Links
from codec.profile import Motion, Samples

SIDE = 2 * RADIUS + 1
EDGE_COUNT = SIDE * SIDE
_STEPS = (np.arange(SIDE) + RADIUS) % SIDE - RADIUS  # 0, 1, 2, 3, -3, -2, -1
EDGE_DY, EDGE_DX = np.repeat(_STEPS, SIDE), np.tile(_STEPS, SIDE)
STRETCH = 32
"""The labels that are skipped at once if none moves."""


def to_motion(edges: Labels) -> Motion:
    return Motion(EDGE_DY.astype(np.int8)[edges], EDGE_DX.astype(np.int8)[edges])


def to_links(edges: Labels) -> Links:
    """For one pair. Raises StreamError if an edge leaves the frame."""
    links = Links(*np.empty((2, np.count_nonzero(edges)), np.int64))
    require(_follow(edges.ravel(), len(edges), len(edges[0]), links), "an edge leaves the frame")
    return links


@kernel
def _follow(edges: Labels, rows: int, columns: int, links: Links) -> bool:
    count = 0
    for start in range(0, len(edges), STRETCH):
        end = min(start + STRETCH, len(edges))
        if end - start == STRETCH and lanes.count(lanes.load(edges, start, STRETCH) != 0) == 0:
            continue
        for source in range(start, end):
            if edges[source]:
                y, x = (
                    source // columns + EDGE_DY[edges[source]],
                    source % columns + EDGE_DX[edges[source]],
                )
                if not (0 <= y < rows and 0 <= x < columns):
                    return False
                links.sources[count], links.targets[count] = source, y * columns + x
                count += 1
    return True


@kernel
def add_displacement(high: HighBands, low: Samples, links: Links, sign: int) -> None:
    """Add or subtract P L - L, in place, in flat bands.

    Edges leave steps in H wherever they change. H + P L - L is as smooth as a plain difference
    of frames, so it is much cheaper to code.
    """
    for index in range(len(links.sources)):
        source, target = links.sources[index], links.targets[index]
        high[source] += sign * (wide(low[target]) - wide(low[source]))
