"""Tell a repeat from a conflict, where a data set's bytes differ from those held under its UID."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.group_cache import GroupCache
from gmctf_node.archive.reading.retrieval import Retrieval
from transfer_syntax import DatasetError, TranscodeError
from transfer_syntax.dataset.comparison import differences
from transfer_syntax.dataset.tags import keyword_of

ONLY_THE_ENCODING = "only the encoding"
UNREADABLE = "what cannot be told, as one of them cannot be read"
_MOST_NAMED = 8


def compare(
    context: ArchiveContext, held: StoredInstance, read: Callable[[], Iterator[bytes]], syntax: str
) -> str:
    """Names what differs between `held` and the data set that `read` gives.

    A copy that left with corrections, all or the earlier ones, has the held instance's values.
    """
    correction = held.correction or ()
    closest: list[int] | None = None
    with Retrieval(context, GroupCache(context.decoders), [], lambda _: None) as reader:
        for steps in range(len(correction) + 1):
            state = replace(held, correction=correction[:steps])
            its_syntax = held.transfer_syntax_uid
            chunks = reader.read(state, its_syntax)
            try:
                tags = differences(chunks, its_syntax, read(), syntax)
            except (DatasetError, TranscodeError, ConversionError):
                continue
            if not tags:
                return ONLY_THE_ENCODING
            closest = min(closest or tags, tags, key=len)
    return UNREADABLE if closest is None else _named(closest)


def _named(tags: list[int]) -> str:
    names = ", ".join(map(keyword_of, islice(tags, _MOST_NAMED)))
    return f"{names} and {len(tags) - _MOST_NAMED} more" if len(tags) > _MOST_NAMED else names
