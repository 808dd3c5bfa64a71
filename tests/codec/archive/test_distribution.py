import numpy as np
import pytest

from codec.archive.distribution import (
    KNOTS,
    MAX_DEPTH,
    TOTAL,
    build_tables,
    find_value,
    predict,
    slots_of,
)
from codec.jit import kernel, lanes


@kernel
def slots_and_owners(tables, sums, values, out):
    """Each value's first slot and end, and the values found for its first and last slot."""
    mean, spread, tilt = lanes.full(sums[0], 8), lanes.full(sums[1], 8), lanes.full(sums[2], 8)
    prediction = predict(mean, spread, tilt)
    for start in range(0, len(values), 8):
        first, end = slots_of(tables, prediction, lanes.load(values, start, 8))
        lanes.store(out[0], start, first)
        lanes.store(out[1], start, end)
        lanes.store(out[2], start, find_value(tables, prediction, first, end > 0)[0])
        lanes.store(out[3], start, find_value(tables, prediction, end - 1, end > 0)[0])


@pytest.mark.parametrize("limits", [(0, 0), (-1, 1), (-100, 155), (-131070, 131070)])
def test_the_values_share_all_slots_and_are_found_under_any_model(limits):
    random, count = np.random.default_rng(0), limits[1] - limits[0] + 1
    values = np.minimum(np.arange(-(-count // 8) * 8, dtype=np.int32) + limits[0], limits[1])
    out = np.empty((4, len(values)), np.int32)
    for _ in range(20 if count > 1000 else 400):
        tables = build_tables(random.choice([0, 40, MAX_DEPTH], (1, len(KNOTS))), 0, *limits)
        sums = random.choice([-(2**31), 2**31 - 1, *(2 ** random.uniform(0, 27, 4))], 3)
        slots_and_owners(tables, sums.astype(np.int32), values, out)
        first, end = out[:2, :count]
        assert (first < end).all()
        np.testing.assert_array_equal(np.append(first, TOTAL), np.append(0, end))
        assert (out[2:] == values).all()
