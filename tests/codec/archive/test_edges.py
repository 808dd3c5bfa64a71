import numpy as np
import pytest

from codec import StreamError
from codec.archive.edges import EDGE_COUNT, to_links, to_motion
from codec.lifting import links_of


@pytest.mark.parametrize("place", [(0, 0), (2, 20), (8, 38), (4, 1), (5, 17)])
def test_an_edge_is_followed_if_it_stays_in_the_frame_and_refused_if_not(place):
    for label in range(1, EDGE_COUNT):
        edges = np.zeros((1, 9, 41), np.uint8)
        edges[0][place] = label
        motion = to_motion(edges)
        y, x = place[0] + int(motion.dy[0][place]), place[1] + int(motion.dx[0][place])
        for follow in (lambda e=edges: to_links(e[0]), lambda m=motion: links_of(m, (2, 9, 41))[0]):
            if 0 <= y < 9 and 0 <= x < 41:
                np.testing.assert_equal(follow(), ([41 * place[0] + place[1]], [41 * y + x]))
            else:
                with pytest.raises(StreamError, match="leaves the frame"):
                    follow()
