"""A model from a stream is checked before any kernel uses it."""

from dataclasses import replace

import numpy as np
import pytest

from codec import StreamError
from codec.archive.filters import Filter, tap_number
from codec.archive.model import (
    DEFAULT_DEPTHS,
    SPREAD_GROUPS,
    TILT_TAPS,
    Model,
    Predictor,
    read_models,
    write_models,
)
from codec.bitstream.fields import Reader, Writer


def predictor(tap=(1, 8, -8), weight=-4096, shift=3, label=1):
    taps = np.array([tap_number(0, 0, -1), tap_number(*tap)])
    weights = Filter(taps, np.array([[5, 8, weight], [-5, 16, 0]]))
    return Predictor(weights, np.array([0, 3, shift]), np.array([[0, 1], [1, label]], np.uint8))


MODEL = Model(
    range(3),
    predictor(),
    spread=np.arange(1 + len(SPREAD_GROUPS)),
    tilt=np.zeros(0, int),
    first_octave=9,
    depths=np.array([DEFAULT_DEPTHS, DEFAULT_DEPTHS // 2]),
)


def through_stream(*models):
    writer = Writer()
    write_models(writer, models)
    return read_models(Reader(writer.to_bytes()), 3 * len(models), (2, 2), low=True)


def test_a_model_comes_back():
    (model,) = through_stream(MODEL)
    np.testing.assert_equal(vars(model.predictor), vars(MODEL.predictor))
    np.testing.assert_equal(vars(model) | {"predictor": 0}, vars(MODEL) | {"predictor": 0})


def test_a_tile_cannot_have_a_class_that_only_another_run_has():
    taps, weights = MODEL.predictor.filter
    more = replace(MODEL.predictor, filter=Filter(taps, weights.repeat(2, axis=0)))
    with pytest.raises(StreamError, match="unknown class"):
        through_stream(replace(MODEL, predictor=more), replace(MODEL, predictor=predictor(label=2)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bands": range(6)}, "length of a run"),
        ({"predictor": predictor(tap=(0, 0, 0))}, "not yet decoded"),
        ({"predictor": predictor(tap=(0, 1, -5))}, "not yet decoded"),
        ({"predictor": predictor(weight=32768)}, "a weight is out of range"),
        ({"predictor": predictor(shift=25)}, "a shift or a weight"),
        ({"predictor": predictor(tap=(10, -1, 0))}, "taps exceed"),
        ({"first_octave": 18}, "first octave"),
        ({"spread": MODEL.spread + 32760}, "spread weights"),
        ({"tilt": np.ones(1 + len(TILT_TAPS), int)}, "tilt flag"),
        ({"depths": MODEL.depths - 1}, "a depth is out of range"),
        ({"depths": np.tile(DEFAULT_DEPTHS, (17, 1))}, "number of shapes"),
    ],
)
def test_a_model_beyond_the_format_is_refused(change, message):
    with pytest.raises(StreamError, match=message):
        through_stream(replace(MODEL, **change))
