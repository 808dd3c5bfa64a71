import os
import subprocess
import sys

import numpy as np
import pytest

from codec.jit import kernel, lanes


@kernel
def exercise(numbers, table, indices, out):
    vector, index = lanes.load(numbers, 0, 16), lanes.load(indices, 0, 16)
    lanes.store(out, 0, lanes.pair_products(vector, lanes.load(table, 0, 16)))
    lanes.store(out, 16, lanes.gather(table, index))
    lanes.store(out, 32, lanes.look_up(table, index))
    lanes.store(out, 48, lanes.where(vector > 0, lanes.deal(table, 3, vector > 0), 0))
    lanes.store(out, 64, lanes.bit_length(vector & 0xFFFFF))
    lanes.transpose(table, 0, 8, out, 80, 8)
    return lanes.count(vector > 0)


@kernel
def first_plus(array, number):
    return array[0] + number


def inputs(random):
    numbers, table = (random.choice([-32768, -1, 0, 3, 32767], n).astype("i2") for n in (32, 128))
    return (
        numbers.view("i4"),
        table.view("i4"),
        random.integers(0, 64, 16, "i4"),
        np.empty(144, "i4"),
    )


def test_the_operations_agree_with_numpy_at_the_ends_of_their_range():
    for seed in range(50):
        numbers, table, indices, out = inputs(np.random.default_rng(seed))
        positive = numbers > 0
        assert exercise(numbers, table, indices, out) == positive.sum()
        products = numbers.view("i2").astype(int) * table[:16].view("i2")
        expected = [
            products.reshape(-1, 2).sum(axis=1).astype("i4"),
            table[indices],
            table[indices % 16],
            table[2 + positive.cumsum()] * positive,
            np.frexp(numbers & 0xFFFFF)[1],
            table.reshape(8, 8).T.ravel(),
        ]
        np.testing.assert_array_equal(out, np.concatenate(expected))


def test_arguments_of_other_types_get_code_of_their_own():
    assert [first_plus(np.arange(5, 9, dtype=kind), 1) for kind in ("i2", "i8", "i2")] == [6] * 3
    assert first_plus(np.array([65535], "u2"), np.int8(1)) == 65536
    assert first_plus(np.array([65535], "u2"), 0.5) == 65535.5
    with pytest.raises(TypeError, match="cannot take str"):
        first_plus(np.zeros(1), "1")


def test_an_array_with_gaps_is_refused():
    numbers, table, indices, out = inputs(np.random.default_rng(0))
    with pytest.raises(TypeError, match="C-contiguous"):
        exercise(numbers, table[::-1], indices, out)


def test_bounds_checks_cover_vectors():
    """The fuzzer relies on this."""
    command = [sys.executable, "-m", "tests.codec.jit.test_vectors"]
    subprocess.run(command, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, check=True)


def go_outside():
    numbers, table, indices, out = inputs(np.random.default_rng(0))
    exercise(numbers, table, indices, out)
    for arguments in [
        (numbers[1:], table, indices, out),
        (numbers, table, indices + 64, out),
        (numbers, table, indices - 64, out),
        (numbers, table, indices, out[1:]),
    ]:
        with pytest.raises(IndexError):
            exercise(*arguments)


if __name__ == "__main__":
    go_outside()
