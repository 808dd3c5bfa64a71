"""Packs that leave as packs: as they are stored, or made for a client of version 1."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Self

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.staging import checked
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.archive.storage.faults import reading
from gmctf_node.archive.storage.instance_file import CHUNK_SIZE
from gmctf_node.archive.workers import decoding
from transfer_syntax import InstanceFile, InstanceRecord, Pack, SequencePlan


@dataclass(frozen=True)
class PackTransfer:
    """A pack to send whole. Sizes and offsets count within its data set."""

    uid: str
    version: int
    transfer_syntax_uid: str
    dynamic: bool
    instances: list[StoredInstance]
    size: int
    preview_size: int
    _path: Path
    _file: BinaryIO
    _offset: int
    _on_read: Callable[[], None]

    @classmethod
    def of(
        cls, pack: Pack, path: Path, instances: list[StoredInstance], on_read: Callable[[], None]
    ) -> Self:
        """It can be read until it is closed, even if the file is removed."""
        start = pack.data_offset
        identity = pack.uid, pack.version, pack.transfer_syntax_uid, pack.dynamic
        sizes = pack.size - start, pack.preview_size - start
        return cls(*identity, instances, *sizes, path, path.open("rb"), start, on_read)

    def read(self, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
        self._on_read()
        stop = self.size if stop is None else min(stop, self.size)
        for position in range(start, stop, CHUNK_SIZE):
            with reading(self._path):
                self._file.seek(self._offset + position)
                chunk = self._file.read(min(CHUNK_SIZE, stop - position))
            yield chunk

    def read_checked(self, is_cancelled: Callable[[], bool] = lambda: False) -> Iterable[bytes]:
        """As `InstanceReader.read_checked`."""
        return checked(self.read, is_cancelled)

    def close(self) -> None:
        self._file.close()


@contextmanager
def make_preview_pack(
    context: ArchiveContext,
    plan: SequencePlan,
    members: Iterable[tuple[InstanceRecord, Iterator[bytes]]],
) -> Iterator[Path]:
    """A pack of version 1 from uncompressed data sets, in a draft that is removed afterwards."""
    files, size = [], 0
    with context.directory.draft(SPOOL) as out, writing():
        with context.directory.draft(SPOOL) as scratch:
            for record, chunks in members:
                context.require_space()
                digest, start = hashlib.sha256(), size
                for chunk in chunks:
                    digest.update(chunk)
                    scratch.write(chunk)
                    size += len(chunk)
                written = replace(record, digest=digest.hexdigest(), size=size - start)
                files.append(InstanceFile(written, scratch.path, start))
            context.decoders.run(decoding.write_preview_pack, plan, files, out.path)
        yield out.path
