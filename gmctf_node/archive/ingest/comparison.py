"""Tell a repeat from a conflict, where a data set's bytes differ from those held under its UID."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.reader import InstanceReader
from transfer_syntax import LOSSLESS_COMPRESSED_SYNTAXES, DatasetError, TranscodeError, transcode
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
    correction, held_syntax = held.correction or (), held.transfer_syntax_uid
    closest: list[int] | None = None
    with InstanceReader(context) as reader:
        # If it was decompressed when it arrived, so is the data set that may repeat it.
        is_unpacked = (
            syntax in LOSSLESS_COMPRESSED_SYNTAXES
            and reader.record(held).received_digest != held.digest
        )
        for steps in range(len(correction) + 1):
            state = replace(held, correction=correction[:steps])
            ours = reader.read(state, held_syntax) if steps else reader.read_received(held)
            try:
                if is_unpacked:
                    theirs = transcode(read(), syntax, held_syntax, reader.run, proved=True)
                    tags = differences(ours, held_syntax, theirs, held_syntax)
                else:
                    tags = differences(ours, held_syntax, read(), syntax)
            except (DatasetError, TranscodeError, ConversionError):
                continue
            if not tags:
                return ONLY_THE_ENCODING
            closest = min(closest or tags, tags, key=len)
    return UNREADABLE if closest is None else _named(closest)


def _named(tags: list[int]) -> str:
    names = ", ".join(map(keyword_of, islice(tags, _MOST_NAMED)))
    return f"{names} and {len(tags) - _MOST_NAMED} more" if len(tags) > _MOST_NAMED else names
