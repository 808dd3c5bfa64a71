import numpy as np
import pytest

from codec.archive.planes import Planes
from codec.archive.waves import Batches


@pytest.mark.parametrize("shape", [(1, 1), (3, 300), (40, 9), (60, 333)])
@pytest.mark.parametrize("density", [0.02, 1])
def test_every_segment_comes_once_and_after_all_that_it_reads(shape, density):
    background = (np.random.default_rng(0).random(shape) > density).astype(np.uint8)
    planes = Planes(background, 1, 0, keep_all=False)
    batches, when = Batches.of(planes, 8000), {}
    for number, (positions, size) in enumerate(zip(batches.positions, batches.sizes, strict=True)):
        when |= {divmod(position // 8, 1000): number for position in positions[:size].tolist()}
    assert set(when) == {(y, x // 8) for y, x in np.argwhere(background == 0)}
    assert len(when) == batches.sizes.sum()
    for (y, tile), number in when.items():
        read = [(y - up, tile + side) for up in range(1, 9) for side in (-1, 0, 1)]
        assert all(when.get(other, -1) < number for other in [(y, tile - 1), *read])
