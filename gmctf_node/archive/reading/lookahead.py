"""Keep the decoders a few groups of frames ahead of a retrieve."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from itertools import groupby
from pathlib import Path

from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.group_cache import Frames, Group, GroupCache
from gmctf_node.archive.storage.directory import DataDirectory
from gmctf_node.archive.storage.stored_file import reading
from transfer_syntax import Pack


class Lookahead:
    def __init__(
        self,
        source: GroupCache,
        directory: DataDirectory,
        instances: Sequence[StoredInstance],
        depth: int,
    ) -> None:
        self._source, self._directory, self._depth = source, directory, depth
        self._positions = {instance.id: position for position, instance in enumerate(instances)}
        self._position = 0
        self._coming = self._groups_in_order(instances)
        # Each with the position of the last instance that may need it. Holding the futures
        # keeps other retrieves from pushing these groups out of the cache.
        self._ahead: dict[Group, tuple[int, Future[Frames]]] = {}
        self._current: tuple[Group, Frames] | None = None

    def advance_to(self, instance: StoredInstance) -> None:
        self._position = self._positions.get(instance.id, self._position)
        self._ahead = {g: entry for g, entry in self._ahead.items() if entry[0] >= self._position}
        self._fill()

    def decoded(self, group: Group) -> Frames:
        if self._current is None or self._current[0] != group:
            _, requested = self._ahead.pop(group, (0, None))
            requested = requested or self._source.request(group)
            self._fill()
            self._current = group, self._source.decoded(group, requested)
        return self._current[1]

    def _fill(self) -> None:
        while len(self._ahead) < self._depth and (entry := next(self._coming, None)):
            group, last = entry
            if last >= self._position:
                self._ahead[group] = last, self._source.request(group)

    def _groups_in_order(self, instances: Sequence[StoredInstance]) -> Iterator[tuple[Group, int]]:
        last = -1
        for name, neighbours in groupby(instances, key=lambda instance: instance.path):
            run = list(neighbours)
            last += len(run)
            if run[0].file_kind == FileKind.PACK and last >= self._position:
                for group in _groups_of(self._directory / name, run):
                    yield group, last


def _groups_of(path: Path, instances: list[StoredInstance]) -> list[Group]:
    try:
        with reading(), Pack.open(path) as pack:
            groups = (
                Group(path, number, each.is_preview)
                for each in instances
                for number in (pack.preview_groups_of if each.is_preview else pack.groups_of)(
                    each.member
                )
            )
            return list(dict.fromkeys(groups))
    except (ArchiveError, IndexError):
        return []  # reading the instance itself will meet the fault and report it
