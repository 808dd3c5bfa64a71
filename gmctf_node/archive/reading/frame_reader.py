"""Replaced by `reader` and `pixels`; goes when its users have moved."""

from collections.abc import Callable

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.model import StoredInstance, View
from gmctf_node.archive.reading.pixels import Pixels
from gmctf_node.archive.reading.reader import InstanceReader
from transfer_syntax.dataset.attributes import LEFT_OUT

__all__ = ["LEFT_OUT", "FrameReader"]


class FrameReader(InstanceReader):
    def __init__(
        self, context: ArchiveContext, groups: object, on_read: Callable[[StoredInstance], None]
    ) -> None:
        super().__init__(context, (), on_read)

    def frame(self, instance: StoredInstance, index: int) -> bytes:
        pixels = Pixels(self, instance)
        return pixels.frame(index, pixels.syntax)

    def preview(self, original: StoredInstance, index: int) -> tuple[bytes, int] | None:
        found = Pixels(self, original).derived(index, View.PREVIEW)
        return found and (found[0].pixels.tobytes(), found[1])
