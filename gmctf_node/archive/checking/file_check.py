"""Read one file from the disk, compare it with the index, and set or clear its mark of damage.

To ask about instances, wherever they lie, use `instance_check`.
"""

import contextlib
import logging
import os
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, func, select, update

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ArchiveError, DamagedError
from gmctf_node.archive.index import catalog
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import IS_ORIGINAL, IS_PREVIEW, files, instances
from gmctf_node.archive.model import FileKind, now
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.faults import OTHER_CONTENT
from gmctf_node.errors import cause_of

logger = logging.getLogger(__name__)

HOLDING_KINDS = (FileKind.SPOOL, FileKind.WHOLE, FileKind.PACK)
HOLDS_INSTANCES = files.c.kind.in_(HOLDING_KINDS)


class ListedFile(NamedTuple):
    """A file as the index lists it."""

    id: int
    path: str
    kind: str
    size: int
    checked_at: int
    damage: str | None


LISTED_FILES = select(*(files.c[name] for name in ListedFile._fields))


class Verdict(StrEnum):
    SOUND = "sound"
    HEALED = "healed"  # it was marked as damaged, and has been put back or become readable
    DAMAGED = "damaged"
    UNCHECKED = "unchecked"  # the machine failed, which says nothing about the file
    GONE = "gone"  # packed or deleted since it was listed


class Finding(NamedTuple):
    verdict: Verdict
    cause: str = ""  # why it is damaged or unchecked


def check_file(context: ArchiveContext, file: ListedFile, *, deep: bool = False) -> Finding:
    """With `deep`, a pack is decoded too."""
    try:
        damage = find_damage(context, file, context.directory / file.path, deep=deep)
        if not is_listed(context, file):
            return Finding(Verdict.GONE)
        if damage:
            context.note_damage(file.path, damage)
            return Finding(Verdict.DAMAGED, damage)
        if file.damage:
            _clear_mark(context, file)
        return Finding(Verdict.HEALED if file.damage else Verdict.SOUND)
    except Exception as error:  # a codec may fail in any way, and the other files are still due
        trace = None if isinstance(error, ArchiveError) else error
        logger.warning("%s cannot be checked: %s", file.path, cause_of(error), exc_info=trace)
        return Finding(Verdict.UNCHECKED, cause_of(error))


def recheck_marked(context: ArchiveContext, *scope: Condition) -> dict[str, Finding]:
    """Read again the files that are marked as damaged; those that prove sound lose the mark."""
    marked = LISTED_FILES.where(HOLDS_INSTANCES, files.c.damage.is_not(None), *scope)
    with context.database.read() as connection:
        found = [ListedFile(*row) for row in connection.execute(marked)]
    return {file.path: check_file(context, file) for file in found}


def recheck(context: ArchiveContext, path: str) -> None:
    """For a marked file out of which an instance has just been read intact."""
    with contextlib.suppress(ArchiveError):
        recheck_marked(context, files.c.path == path)


def find_damage(
    context: ArchiveContext, file: ListedFile, path: Path, *, deep: bool = False
) -> str | None:
    """None if `path`, which is the listed file or a copy, holds intact what the index says."""
    try:
        # A mark may come from decoding, so checksums alone must not clear it.
        digests = read_digests(context, path, file.kind, deep=deep or bool(file.damage))
    except DamagedError as error:
        return str(error)
    listed = select(instances.c.member, instances.c.digest).join(files)
    with context.database.read() as connection:
        expected = connection.execute(listed.where(files.c.path == file.path, IS_ORIGINAL))
        is_as_listed = all(digests[member : member + 1] == [digest] for member, digest in expected)
    return None if is_as_listed else OTHER_CONTENT


def read_digests(context: ArchiveContext, path: Path, kind: str, *, deep: bool) -> list[str]:
    """Of the instances in a file, once all of it has passed its checksums."""
    _drop_from_page_cache(path)
    try:
        if kind == FileKind.PACK and deep:
            return context.decoders.run(stored_file.check, path, True, True)
        return stored_file.check(path, kind == FileKind.PACK, deep=False)
    finally:
        _drop_from_page_cache(path)


def is_listed(context: ArchiveContext, file: ListedFile) -> bool:
    live = select(files.c.id).where(files.c.path == file.path, files.c.kind != FileKind.DISCARDED)
    with context.database.read() as connection:
        return connection.scalar(live) is not None


def note_checked(context: ArchiveContext, checked: list[ListedFile]) -> None:
    if checked:
        among = files.c.path.in_([file.path for file in checked])
        with context.database.write() as connection:
            connection.execute(update(files).where(among).values(checked_at=now()))


def _drop_from_page_cache(path: Path) -> None:
    """Before, so that the disk is what is read; after, so that a check pushes nothing else out."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _clear_mark(context: ArchiveContext, file: ListedFile) -> None:
    held = stored_file.of_file(context.directory / file.path)
    with context.database.write(held.members[0].description.study_uid) as connection:
        clear = update(files).where(files.c.path == file.path, HOLDS_INSTANCES).values(damage=None)
        file_id = connection.scalar(clear.returning(files.c.id))
        # A pack that was indexed while it was damaged has had no previews.
        if file_id is not None and _counts(connection, file_id) == (len(held.members), 0):
            catalog.add_previews(connection, held.previews, file_id)
    logger.info("%s is sound again", file.path)


def _counts(connection: Connection, file_id: int) -> tuple[int, int]:
    counts = func.count().filter(IS_ORIGINAL), func.count().filter(IS_PREVIEW)
    in_file = select(*counts).where(instances.c.file_id == file_id)
    originals, previews = connection.execute(in_file).one()
    return originals, previews
