"""Keep the decoders a few groups of frames ahead of a reader."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from itertools import groupby
from pathlib import Path
from typing import Any

from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.workers.decoding import Form, Group
from gmctf_node.archive.workers.group_cache import GroupCache
from transfer_syntax import Pack


class Lookahead:
    """One reader's view of the cache. It holds on to the groups that the reader needs next."""

    def __init__(
        self, groups: GroupCache, root: Path = Path(), instances: Sequence[StoredInstance] = ()
    ) -> None:
        self._groups, self._depth = groups, groups.decoders.size + 1
        self._positions = {instance.id: position for position, instance in enumerate(instances)}
        self._position = 0
        self._coming = self._groups_in_order(root, instances)
        self._wants_received = True
        self._is_started = False
        # Each with the position of the last instance that may need it. Holding the futures
        # keeps other readers from pushing these groups out of the cache.
        self._ahead: dict[Group, tuple[int, Future[Any]]] = {}
        self._in_use: tuple[Group, Future[Any]] | None = None

    def advance_to(self, instance: StoredInstance, as_received: bool) -> None:
        """Those that follow will most likely be wanted in the same way."""
        self._position = self._positions.get(instance.id, self._position)
        self._wants_received, self._is_started = as_received, True
        self._ahead = {g: entry for g, entry in self._ahead.items() if entry[0] >= self._position}
        self._fill()

    def decoded(self, group: Group) -> Any:
        if self._in_use is None or self._in_use[0] != group:
            _, requested = self._ahead.pop(group, (0, None))
            self._in_use = group, requested or self._groups.request(group)
            self._fill()
        return self._in_use[1].result()

    def _fill(self) -> None:
        while self._is_started and len(self._ahead) < self._depth:
            group, last = next(self._coming, (None, 0))
            if group is None:
                return
            if group.form is Form.CODESTREAMS and not self._wants_received:
                group = group._replace(form=Form.CELLS)
            if last >= self._position:
                self._ahead[group] = last, self._groups.request(group)

    def _groups_in_order(
        self, root: Path, instances: Sequence[StoredInstance]
    ) -> Iterator[tuple[Group, int]]:
        last = -1
        for _, neighbours in groupby(instances, key=lambda instance: instance.path):
            run = list(neighbours)
            last += len(run)
            if last >= self._position:
                for group in groups_of(root, run):
                    yield group, last


def groups_of(root: Path, instances: Sequence[StoredInstance]) -> Iterator[Group]:
    """Each pack is opened only when its turn comes."""
    packed = (instance for instance in instances if instance.file_kind == FileKind.PACK)
    for name, neighbours in groupby(packed, key=lambda instance: instance.path):
        yield from _groups_in_pack(root / name, list(neighbours))


def _groups_in_pack(path: Path, instances: list[StoredInstance]) -> list[Group]:
    """In the order of need. One that is needed again may have left the cache by then."""
    groups: list[Group] = []
    try:
        with Pack.open(path) as pack:
            for each in instances:
                if each.is_preview:
                    form, numbers = Form.PREVIEW, pack.preview_groups_of(each.member)
                else:
                    form = Form.CODESTREAMS if pack.is_compressed(each.member) else Form.CELLS
                    numbers = pack.groups_of(each.member)
                groups += (Group(path, number, form) for number in numbers)
    except Exception:
        pass  # No fault of this pack may fail another's instance. Its own will meet and report it.
    return [group for group, _ in groupby(groups)]
