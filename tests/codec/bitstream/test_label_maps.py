import numpy as np
import pytest

from codec import StreamError
from codec.bitstream.fields import Reader, Writer
from codec.bitstream.label_maps import read_labels, write_labels
from tests.codec.reference_decoder import Fields


def written(labels, alphabet, sparse):
    writer = Writer()
    write_labels(writer, labels, alphabet, sparse=sparse)
    return writer.to_bytes()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("share", [0, 0.01, 1])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 30), (3, 21, 34)])
def test_maps_come_back_and_constriction_writes_what_the_format_says(shape, share, sparse):
    random = np.random.default_rng(0)
    labels = (random.integers(0, 49, shape) * (random.random(shape) < share)).astype(np.uint8)
    data = written(labels, 49, sparse)
    np.testing.assert_array_equal(read_labels(Reader(data), shape, 49, sparse=sparse), labels)
    images = Fields(data).map(*shape, 49, sparse)
    assert [images[index][y, x] for index, y, x in np.ndindex(shape)] == labels.ravel().tolist()


def test_regions_cost_their_outline_not_their_area():
    y, x = np.ogrid[-256:256, -256:256]
    data = written((np.hypot(y, x) > 250).astype(np.uint8)[None], 2, True)
    assert 8 * len(data) < 4 * (2 * np.pi * 250)


@pytest.mark.parametrize("shape", [(1, 4, 4), (1, 16, 17), (2, 16, 16)])
def test_a_map_of_another_size_is_refused(shape):
    data = written(np.random.default_rng(0).integers(0, 3, (1, 16, 16), np.uint8), 3, False)
    with pytest.raises(StreamError):
        read_labels(Reader(data), shape, 3)
