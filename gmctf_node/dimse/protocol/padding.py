"""Data sets of odd length, for receivers that cannot take them.

A faulty sender's data set is kept and returned as it came. But DCMTK aborts at an odd fragment,
and so one such instance would cost its user the rest of the study.
"""

from collections.abc import Iterable, Iterator

_DCMTK_ROOT = "1.2.276.0.7230010.3."
# Data Set Trailing Padding (FFFC,FFFC) with a value of one byte, which readers ignore.
_EXPLICIT_PADDING = b"\xfc\xff\xfc\xffOB\0\0\1\0\0\0\0"
_OTHER_PADDINGS = {
    "1.2.840.10008.1.2": b"\xfc\xff\xfc\xff\1\0\0\0\0",
    "1.2.840.10008.1.2.2": b"\xff\xfc\xff\xfcOB\0\0\0\0\0\1\0",
    "1.2.840.10008.1.2.1.99": b"\0",  # after the end of the deflate stream, PS3.5 A.5
}


def needs_even_length(implementation_uid: str | None) -> bool:
    return (implementation_uid or "").startswith(_DCMTK_ROOT)


def to_even_length(chunks: Iterable[bytes], transfer_syntax_uid: str) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        yield chunk
    if size % 2:
        yield _OTHER_PADDINGS.get(transfer_syntax_uid, _EXPLICIT_PADDING)
