"""A layer's code is checked before the kernels use it, and after."""

import numpy as np
import pytest

from codec import StreamError
from codec.archive.rans import Code

AT_REST = [2**31, 0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (AT_REST, "lacks its states"),
        ([*AT_REST, 2**31 - 1, 0], "impossible state"),
        ([*AT_REST, 0, 2**31], "impossible state"),
        ([*AT_REST, 0, 1], "does not end"),
        ([*AT_REST, *AT_REST, 7], "does not end"),
    ],
)
def test_a_code_that_no_encoder_writes_is_refused(words, message):
    Code.start(np.array(2 * AT_REST, np.uint32), 2).finish()
    with pytest.raises(StreamError, match=message):
        Code.start(np.array(words, np.uint32), 2).finish()
