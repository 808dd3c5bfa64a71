"""The files of a backup: copy one in, check one, and remove those that are no longer needed."""

import os
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

from sqlalchemy import select

from gmctf_node.archive.checking.file_check import LISTED_FILES, ListedFile, find_damage, is_listed
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger, record_file
from gmctf_node.archive.errors import ArchiveError, DamagedError, UnavailableError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import files
from gmctf_node.archive.model import FileKind
from gmctf_node.archive.storage import instance_file, stored_file, tombstones
from gmctf_node.archive.storage.directory import (
    DRAFT_SUFFIX,
    INDEX,
    PACKS,
    DataDirectory,
    Draft,
    make_directory,
    sync_directory,
)
from gmctf_node.archive.storage.faults import MISSING, reading
from gmctf_node.errors import NodeError
from transfer_syntax import InstanceRecord


class Mirror:
    """The backup's folder during one run, and what is known of each copy in it."""

    def __init__(self, source: ArchiveContext, root: Path, *, trust: bool) -> None:
        """With `trust`, a copy that an earlier run found sound is not read again."""
        self._source = source
        self.directory = DataDirectory(root)
        self.directory.remove([name for name in self._names() if name.endswith(DRAFT_SUFFIX)])
        self._earlier = self._listed_by_the_last_run()
        self._trusted = self._found_sound_before() if trust else set()
        self.damage: dict[str, str | None] = {}
        """Of the backup's copy of each file that this run has handled."""
        self.not_copied: dict[str, str] = {}
        self.copied_files = self.copied_bytes = 0

    def has(self, file: ListedFile) -> bool:
        return file.path in self.damage or (file.path in self._trusted and not file.damage)

    def add(self, file: ListedFile, opened: BinaryIO | None) -> bool:
        """False if the file left the archive before it could be opened."""
        target = self.directory / file.path
        try:
            if not self._has_a_good_copy(file, target):
                path = self._source.directory / file.path
                with reading(path):
                    original = opened or path.open("rb")
                with original:
                    self._copy(file, original, target)
        except (DamagedError, UnavailableError) as error:
            if not is_listed(self._source, file):
                return False
            if isinstance(error, DamagedError):
                self._note_source_damage(file, str(error))
            else:  # one file that cannot be read just now must not keep the rest from a backup
                self.not_copied[file.path] = str(error)
                earlier = self._earlier.get(file.path, file).damage
                self.damage.setdefault(file.path, earlier if target.exists() else MISSING)
        return True

    def prune(self, index: Database) -> int:
        """Remove each file whose instances are all deleted or sound in another file here."""
        with index.read() as connection:
            unlisted = set(self._names()).difference(connection.scalars(select(files.c.path)))
        deleted = tombstones.read(self._source.directory.root)
        corrections = record_file.names_in(self.directory.root)
        self.directory.remove(
            [f"{record_file.FOLDER}/{n}" for n in corrections if ledger.tombstone(n) in deleted]
        )
        digests_in: dict[str, list[str]] = {}

        def is_spare(record: InstanceRecord) -> bool:
            with index.read() as connection:
                held = lookup.by_content(
                    connection, record.sop_instance_uid, record.received_digest
                )
            if held is None:
                return tombstones.tombstone(record.received_digest, record.received_at) in deleted
            if held.path not in digests_in:
                digests_in[held.path] = self._sound_digests(held.path, held.file_kind)
            return held.digest in digests_in[held.path]

        spare = [n for n in unlisted if (held := self._records(n)) and all(map(is_spare, held))]
        self.directory.remove(spare)
        return len(spare)

    def _has_a_good_copy(self, file: ListedFile, target: Path) -> bool:
        if not target.exists():
            return False
        is_opaque = file.kind == FileKind.UNREADABLE
        self.damage[file.path] = file.damage if is_opaque else self._damage_in(file, target)
        return is_opaque or self.damage[file.path] is None

    def _copy(self, file: ListedFile, original: BinaryIO, target: Path) -> None:
        with Draft(self.directory.root, PACKS) as draft:
            for chunk in _chunks(original):
                draft.write(chunk)
            os.fsync(draft.descriptor)
            damage = file.damage
            if file.kind != FileKind.UNREADABLE:
                damage = self._damage_in(file, draft.path)
                if damage and not _are_equal(original, draft.path):
                    raise NodeError(f"the copy of {file.path} reads back wrong; check the disks")
            if damage:
                self._note_source_damage(file, damage)
                if target.exists():  # two damaged copies may each save what the other cannot
                    return
            make_directory(target.parent)
            draft.path.replace(target)
            sync_directory(target.parent)
            self.damage[file.path] = damage
            self.copied_files += 1
            self.copied_bytes += draft.size

    def _damage_in(self, file: ListedFile, copy: Path) -> str | None:
        return find_damage(self._source, file, copy)

    def _note_source_damage(self, file: ListedFile, damage: str) -> None:
        self.damage.setdefault(file.path, damage)
        if not file.damage:
            self._source.note_damage(file.path, damage)

    def _names(self) -> Iterator[str]:
        for folder in self.directory.folders():
            yield from self.directory.files_in(folder)

    def _listed_by_the_last_run(self) -> dict[str, ListedFile]:
        if (self.directory / INDEX).exists():
            with (
                closing(Database(self.directory / INDEX)) as index,
                suppress(ArchiveError),  # then every copy is checked
                index.read() as connection,
            ):
                return {row.path: ListedFile(*row) for row in connection.execute(LISTED_FILES)}
        return {}

    def _found_sound_before(self) -> set[str]:
        sizes = {name: file.size for name, file in self._earlier.items() if not file.damage}
        return {n for n in self._names() if sizes.get(n) == (self.directory / n).stat().st_size}

    def _records(self, name: str) -> list[InstanceRecord]:
        try:
            held = stored_file.of_file(self.directory / name)
        except ArchiveError:
            return []
        return [member.record for member in held.members]

    def _sound_digests(self, name: str, kind: str) -> list[str]:
        try:
            if not self.damage.get(name):
                return stored_file.check(self.directory / name, kind == FileKind.PACK, deep=False)
        except DamagedError as error:
            self.damage[name] = str(error)
        except UnavailableError as error:
            self.not_copied[name] = str(error)
        return []


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with reading(Path(file.name)):
        file.seek(0)
        while chunk := file.read(instance_file.CHUNK_SIZE):
            yield chunk


def _are_equal(original: BinaryIO, copy: Path) -> bool:
    with copy.open("rb") as file:
        return (
            all(file.read(len(chunk)) == chunk for chunk in _chunks(original)) and not file.read()
        )
