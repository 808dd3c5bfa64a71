from unittest.mock import patch

import pytest

from codec import StreamError
from gmctf_node.archive.errors import MalformedError, MismatchError, TooLargeError, UnavailableError
from gmctf_node.archive.storage.stored_file import STORED_LIMITS, of_received_pack
from tests.support.maintenance import store_packed, study
from transfer_syntax import Pack


def test_a_received_pack_must_be_what_was_announced_fit_the_limit_and_decode(archive):
    sent, path = store_packed(archive, study("1.1"))
    size = sum(map(len, sent.values()))
    with Pack.open(path) as pack:
        assert len(of_received_pack(path, pack.uid, STORED_LIMITS, size).members) == 4
    with pytest.raises(MismatchError):
        of_received_pack(path, "1.2.3", STORED_LIMITS, size)
    with pytest.raises(TooLargeError):
        of_received_pack(path, pack.uid, STORED_LIMITS, size - 1)
    for fault, kind in ((StreamError("junk"), MalformedError), (MemoryError(), UnavailableError)):
        with patch("codec.describe", side_effect=fault), pytest.raises(kind):
            of_received_pack(path, pack.uid, STORED_LIMITS, size)
