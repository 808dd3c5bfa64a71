import os
import subprocess
import sys

import numpy as np
import pytest

from codec.jit import kernel, lanes


@kernel
def filter_at(pixels, index, weights, out):
    lanes.store(out, 0, lanes.two_taps(pixels, index, weights[0]))


def test_two_taps_are_exact_at_the_ends_of_their_range():
    random = np.random.default_rng(0)
    for _ in range(50):
        pixels, weights = (random.choice([-32768, -1, 3, 32767], n).astype("i2") for n in (19, 2))
        out = np.empty(8, np.int32)
        filter_at(pixels, 3, weights.view(np.int32), out)
        expected = np.correlate(pixels[3:12].astype(np.int64), weights.astype(np.int64))
        np.testing.assert_array_equal(out, expected.astype(np.int32))


def test_bounds_checks_cover_vectors():
    """The fuzzer relies on this."""
    command = [sys.executable, "-m", "tests.codec.jit.test_vectors"]
    subprocess.run(command, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, check=True)


def go_outside():
    pixels, weights, out = np.zeros(19, np.int16), np.zeros(1, np.int32), np.zeros(8, np.int32)
    filter_at(pixels, 3, weights, out)
    for index, target in [(4, out), (-1, out), (3, out[:7])]:
        with pytest.raises(IndexError):
            filter_at(pixels, index, weights, target)


if __name__ == "__main__":
    go_outside()
