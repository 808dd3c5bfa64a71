"""Replaced by `reader`; goes when its users have moved."""

from collections.abc import Callable, Sequence

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.pack_transfer import PackTransfer
from gmctf_node.archive.reading.reader import InstanceReader

__all__ = ["PackTransfer", "Retrieval"]


class Retrieval(InstanceReader):
    def __init__(
        self,
        context: ArchiveContext,
        groups: object,
        instances: Sequence[StoredInstance],
        audit: Callable[[StoredInstance], None],
    ) -> None:
        super().__init__(context, instances, audit)
