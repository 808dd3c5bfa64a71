import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmctf_node.archive.errors import MalformedError
from gmctf_node.web.dicomweb.multipart import MultipartReader
from tests.support.web_node import upload

PIECES = (b"\r\n", b"--", b"\r\n--frontie", b"\r\n--frontierX", b"x--frontier\r\n", b"\0" * 20)
CONTENTS = st.lists(st.sampled_from(PIECES), max_size=6).map(b"".join)


def read(body, size=7):
    chunks = (body[start : start + size] for start in range(0, len(body), size))
    for part in MultipartReader(chunks, "frontier"):
        yield b"".join(part.chunks)


@settings(derandomize=True, deadline=None)
@given(st.lists(CONTENTS, max_size=3), st.integers(1, 200))
def test_parts_come_back_however_the_body_is_cut_into_chunks(contents, size):
    assert list(read(upload(*contents), size)) == contents


def test_preamble_padding_missing_headers_and_epilogue():
    body = b"hello\r\n--frontier \t\r\n\r\none\r\n--frontier\r\nA: b\r\n\r\ntwo\r\n--frontier--bye"
    assert list(read(body)) == [b"one", b"two"]


def test_a_body_that_ends_anywhere_early_gives_no_cut_part():
    contents = [b"first part", b"second part"]
    body = upload(*contents).rstrip()
    for end in range(len(body)):
        seen = []
        with pytest.raises(MalformedError, match="closing boundary"):
            seen.extend(read(body[:end]))
        assert seen == contents[: len(seen)]


def test_an_endless_part_header_is_refused():
    with pytest.raises(MalformedError, match="too long"):
        list(read(b"--frontier\r\n" + b"A" * 2**15, 4096))
