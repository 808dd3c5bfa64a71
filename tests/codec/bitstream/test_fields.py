import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codec import StreamError
from codec.bitstream.fields import Reader, Writer

LIMIT = 2**31 - 1


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-LIMIT, LIMIT)), st.sets(st.integers(0, 65535)), st.integers(0, LIMIT))
def test_fields_come_back(signed, members, number):
    writer, words = Writer(), np.array([1, 2**32 - 1], np.uint32)
    writer.signed(signed)
    writer.words(words)
    writer.ascending(sorted(members))
    writer.number(number)
    reader = Reader(writer.to_bytes())
    assert reader.signed("values", len(signed), LIMIT).tolist() == signed
    assert reader.words().tolist() == words.tolist()
    assert reader.ascending("members", len(members), 65535).tolist() == sorted(members)
    assert reader.number("the number", number, number) == number
    reader.finish()


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (b"\1\0\0", "shorter than its words"),
        (bytes(4), "cut off"),
        (bytes(4) + b"\x01", "cut off or too long"),
        (bytes(9) + b"\xff" * 9, "cut off or too long"),
        (bytes(4) + b"\x30", "the count is 5, not from 0 to 4"),
        (bytes(4) + b"\x80\0", "longer than its content"),
    ],
)
def test_a_broken_layer_is_named(layer, message):
    with pytest.raises(StreamError, match=message):
        reader = Reader(layer)
        reader.number("the count", 0, 4)
        reader.finish()
