"""One retrieve: the data sets of some instances, right wherever packing moves them meanwhile."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import BinaryIO, Self

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ConversionError, DamagedError, UnavailableError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.group_cache import GroupCache, read_member
from gmctf_node.archive.reading.lookahead import Lookahead
from gmctf_node.archive.storage import instance_file
from gmctf_node.archive.storage.stored_file import MISSING, OTHER_CONTENT, VanishedError, reading
from transfer_syntax import DatasetError, Pack, TranscodeError, transcode


@dataclass(frozen=True)
class PackTransfer:
    """A pack to send as it is stored. Sizes and offsets count within its data set."""

    uid: str
    dynamic: bool
    instances: list[StoredInstance]
    size: int
    preview_size: int
    _file: BinaryIO
    _offset: int
    _on_read: Callable[[], None]

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
        self._on_read()
        stop = self.size if stop is None else min(stop, self.size)
        for position in range(start, stop, instance_file.CHUNK_SIZE):
            with reading():
                self._file.seek(self._offset + position)
                chunk = self._file.read(min(instance_file.CHUNK_SIZE, stop - position))
            yield chunk


class Retrieval:
    """Read one instance at a time, best in the order given. `audit` hears of each."""

    def __init__(
        self,
        context: ArchiveContext,
        groups: GroupCache,
        instances: Sequence[StoredInstance],
        audit: Callable[[StoredInstance], None],
    ) -> None:
        self._context, self.audit = context, audit
        depth = context.decoders.size + 1
        self._lookahead = Lookahead(groups, context.directory, instances, depth)
        self._by_path = defaultdict(list)
        for instance in instances:
            self._by_path[instance.path].append(instance)
        self._open_files = ExitStack()
        self._open_pack: tuple[str, Pack] | None = None

    def read(self, instance: StoredInstance, transfer_syntax_uid: str) -> Iterator[bytes]:
        """The data set in that syntax. Damage is raised at the latest before the last chunk."""
        self.audit(instance)
        self._lookahead.advance_to(instance)
        delivered = 0
        while True:
            try:
                for chunk in _after(delivered, self._converted(instance, transfer_syntax_uid)):
                    delivered += len(chunk)
                    yield chunk
                return
            except VanishedError:
                instance = self._follow(instance, is_under_way=delivered > 0)
            except DamagedError as error:
                self._context.note_damage(instance.path, str(error))
                raise

    def whole_pack(self, instance: StoredInstance) -> PackTransfer | None:
        """The instance's pack, if all of it is wanted and it has just passed its checksums."""
        if instance.file_kind != FileKind.PACK or instance.is_preview:
            return None
        wanted = self._by_path[instance.path]
        try:
            with reading():
                pack = self._pack(instance.path)
                if {each.digest for each in wanted} != {each.digest for each in pack.members}:
                    return None
                pack.check(deep=False)
                path = self._context.directory / instance.path
                file = self._open_files.enter_context(path.open("rb"))
        except DamagedError:
            return None  # `read` follows instances that moved, and saves what damage spared
        start = pack.data_offset
        sizes = pack.size - start, pack.preview_size - start
        return PackTransfer(
            pack.uid, pack.dynamic, wanted, *sizes, file, start, lambda: self.audit(instance)
        )

    def close(self) -> None:
        self._open_pack = None
        self._open_files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _converted(self, instance: StoredInstance, syntax: str) -> Iterator[bytes]:
        chunks = self._as_stored(instance)
        if syntax != instance.transfer_syntax_uid:
            run = self._context.decoders.run
            try:
                yield from transcode(chunks, instance.transfer_syntax_uid, syntax, run)
            except (TranscodeError, DatasetError) as error:
                for _ in chunks:  # damage explains more than what it did to the conversion
                    pass
                raise ConversionError(str(error)) from None
        yield from chunks

    def _as_stored(self, instance: StoredInstance) -> Iterator[bytes]:
        path = self._context.directory / instance.path
        with reading():
            if instance.file_kind != FileKind.PACK:
                yield from instance_file.read(path, instance.digest)
                return
            pack = self._pack(instance.path)
            if not holds(pack, instance):
                raise DamagedError(OTHER_CONTENT)
            decoded = self._lookahead.decoded
            yield from read_member(pack, path, instance.member, instance.is_preview, decoded)

    def _pack(self, name: str) -> Pack:
        if self._open_pack is None or self._open_pack[0] != name:
            self.close()
            pack = Pack.open(self._context.directory / name)
            self._open_pack = name, self._open_files.enter_context(pack)
        return self._open_pack[1]

    def _follow(self, instance: StoredInstance, is_under_way: bool) -> StoredInstance:
        moved = self._context.refreshed(instance)
        if moved is None:
            raise UnavailableError("the instance was deleted or replaced during the retrieve")
        if moved.path == instance.path:
            self._context.note_damage(instance.path, MISSING)
            raise DamagedError(MISSING)
        if is_under_way and (moved.digest != instance.digest or instance.is_preview):
            raise UnavailableError("the instance was rewritten during the retrieve")
        return moved


def holds(pack: Pack, instance: StoredInstance) -> bool:
    place = slice(instance.member, instance.member + 1)
    if instance.is_preview:
        return [p.sop_instance_uid for p in pack.previews[place]] == [instance.sop_instance_uid]
    return [record.digest for record in pack.members[place]] == [instance.digest]


def _after(skipped: int, chunks: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        if skipped < len(chunk):
            yield chunk[skipped:] if skipped else chunk
        skipped = max(0, skipped - len(chunk))
