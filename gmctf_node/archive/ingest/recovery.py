"""Make the index agree with the files: after a crash, or from nothing.

A file that the index does not know is removed only once every instance in it is held intact
elsewhere. This is safe to run while other processes use the archive.
"""

import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum

from sqlalchemy import Delete, delete, select, update

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.errors import ArchiveError, UnavailableError
from gmctf_node.archive.index import catalog, marks
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.marks import Mark
from gmctf_node.archive.index.schema import files, instances
from gmctf_node.archive.ingest import duplicates
from gmctf_node.archive.ingest.admission import Admission
from gmctf_node.archive.ingest.intake import store_members
from gmctf_node.archive.model import FileKind, Outcome, now
from gmctf_node.archive.storage import instance_file, stored_file, tombstones
from gmctf_node.archive.storage.directory import (
    DRAFT_SUFFIX,
    FILE_SUFFIX,
    PACKS,
    DataDirectory,
    writing,
)
from gmctf_node.archive.storage.faults import InaccessibleError, reading
from gmctf_node.archive.storage.stored_file import Contents
from gmctf_node.progress import Progress, unwatched
from transfer_syntax import scan
from transfer_syntax.pixel_format import layout_obstacle

logger = logging.getLogger(__name__)

_LOCK = "recovery"
_POLL_SECONDS = 0.1


class Fate(StrEnum):
    """What became of a file that the index did not know."""

    ADOPTED = "adopted"
    REMOVED = "removed"  # an unfinished draft, or a second copy
    DAMAGED = "damaged"  # adopted, and marked
    UNREADABLE = "unreadable"


def recover(
    context: ArchiveContext, *, forward: bool = True, progress: Progress = unwatched
) -> Counter[Fate]:
    """Settle every file that the index does not know, and count what became of them.

    A file that cannot be settled now, as on a full disk, is raised after all the others are done.
    An incomplete index is complete on return. What arrived before the index was complete is not
    forwarded, whenever it is found: that was the business of an earlier index.
    """
    with context.database.read() as connection:
        complete_since = marks.since(connection, Mark.COMPLETE)
    is_rebuild = complete_since is None
    context.remove_discarded()
    admission = Admission(context, "", forward_since=complete_since if forward else None, deep=True)
    with writing():
        strays = list(_unknown_files(context.database, context.directory))
    fates: Counter[Fate] = Counter()
    obstacles: list[UnavailableError] = []
    while passed_over := _settle_all(context, admission, strays, fates, obstacles, progress):
        # Another process that rebuilds this index has them, and may be killed.
        strays = [name for name in passed_over if is_rebuild and _is_unsettled(context, name)]
        threading.Event().wait(_POLL_SECONDS if strays else 0)  # `sleep` fails under libfaketime
    _forget_unreadable_files_that_are_gone(context)
    context.remove_discarded()
    ledger.reconcile(context)
    if obstacles:
        raise obstacles[0]
    if fates[Fate.ADOPTED]:
        duplicates.explain(context)
    if is_rebuild:
        with context.database.write(Mark.COMPLETE) as connection:
            marks.put(connection, Mark.COMPLETE)
    return fates


def accounts_for_spool(database: Database, directory: DataDirectory) -> bool:
    """Whether all that the index expects in the spool was packed or deleted without its knowing.

    That is how a standby that lagged differs from a missing mount.
    """
    waiting = select(instances.c.received_digest, instances.c.received_at).join_from(
        files, instances
    )
    waiting = waiting.where(files.c.kind == FileKind.SPOOL, files.c.damage.is_(None))
    with database.read() as connection:
        missing = {tombstones.tombstone(*row) for row in connection.execute(waiting)}
    missing -= tombstones.read(directory.root)
    for name in _unknown_files(database, directory) if missing else ():
        with suppress(ArchiveError):
            members = stored_file.headers_of(directory / name).members
            records = (member.record for member in members if name.endswith(FILE_SUFFIX))
            missing -= {tombstones.tombstone(r.received_digest, r.received_at) for r in records}
    return not missing


def misses_files(database: Database, directory: DataDirectory) -> bool:
    """Whether there are files of which the index has never heard."""
    unreadable = select(files.c.path).where(files.c.kind == FileKind.UNREADABLE)
    with database.read() as connection:
        heard_of = set(connection.scalars(unreadable))
    unknown = _unknown_files(database, directory)
    return any(name.endswith(FILE_SUFFIX) and name not in heard_of for name in unknown)


def _unknown_files(database: Database, directory: DataDirectory) -> Iterator[str]:
    for folder in directory.folders():
        if names := directory.files_in(folder):
            known = select(files.c.path).where(files.c.kind != FileKind.UNREADABLE)
            if folder == PACKS:  # drafts, or files put here by hand, between the subfolders
                known = known.where(files.c.path.in_(names[:10_000]))
            else:
                known = known.where(files.c.path >= names[0], files.c.path <= names[-1])
            with database.read() as connection:
                yield from sorted(set(names).difference(connection.scalars(known)))


def _settle_all(
    context: ArchiveContext,
    admission: Admission,
    strays: list[str],
    fates: Counter[Fate],
    obstacles: list[UnavailableError],
    progress: Progress,
) -> list[str]:
    """Adds to `fates` and `obstacles`. Returns the files that turned out to be somebody's."""
    passed_over = []
    for take_damaged in (False, True):  # intact files first, so that they win over damaged copies
        names, strays = strays, []
        for number, name in enumerate(names, 1):
            try:
                fate = _settle(context, admission, name, take_damaged)
            except UnavailableError as error:
                obstacles.append(UnavailableError(f"{name}: {error}"))
                continue
            if fate is None:
                passed_over.append(name)
            elif fate is Fate.DAMAGED and not take_damaged:
                strays.append(name)
            else:
                fates[fate] += 1
            progress(number, len(names))
    return passed_over


def _is_unsettled(context: ArchiveContext, name: str) -> bool:
    with context.database.read() as connection:
        is_listed = catalog.is_indexed(connection, name)
    return name.endswith(FILE_SUFFIX) and not is_listed and (context.directory / name).exists()


def _settle(
    context: ArchiveContext, admission: Admission, name: str, take_damaged: bool
) -> Fate | None:
    """None if the file turns out to be somebody's."""
    directory = context.directory
    with writing(), directory.abandoned(name) as is_abandoned:
        if not is_abandoned:
            return None
        if name.endswith(DRAFT_SUFFIX):
            directory.remove([name])
            return Fate.REMOVED
        with context.database.write(_LOCK) as connection:
            connection.execute(_forget_unreadable(name))
            if catalog.is_indexed(connection, name) or not (directory / name).exists():
                return None
        try:
            held = stored_file.of_file(directory / name)
            if admission.is_indexed(name, held):
                return None
            if held.damage and not take_damaged:
                return Fate.DAMAGED
            fate = _adopt(context, admission, name, held)
        except ArchiveError as error:
            if isinstance(error, UnavailableError) and not isinstance(error, InaccessibleError):
                raise
            _note_unreadable(context, name, str(error))
            return Fate.UNREADABLE
        if fate is Fate.REMOVED:
            directory.remove([name])
        logger.debug("%s was not in the index: %s", name, fate)
        return fate


def _adopt(context: ArchiveContext, admission: Admission, name: str, held: Contents) -> Fate:
    adopted = Fate.DAMAGED if held.damage else Fate.ADOPTED
    if held.profile is None:
        is_spare = admission.admit_instance(name, held) is Outcome.DUPLICATE
        if not (is_spare or held.damage) and name.startswith(PACKS):
            _note_why_whole(context, name)
        return Fate.REMOVED if is_spare else adopted
    if held.damage:
        if admission.adopt_remains(name, held):
            return adopted
    elif admission.adopt_pack(name, held):
        return adopted
    for _ in store_members(context, admission, context.directory / name, held.members):
        pass
    return Fate.REMOVED


def _note_why_whole(context: ArchiveContext, name: str) -> None:
    """As far as its attributes tell; the packer knew more."""
    path = context.directory / name
    with reading(path), path.open("rb") as file:
        located = instance_file.locate(file, path)
        data = instance_file.span(file.fileno(), located.offset)
        header = scan(data, located.record.transfer_syntax_uid, stored_file.STORED_LIMITS)
    if reason := layout_obstacle(located.record, header, len(data)):
        with context.database.write() as connection:
            connection.execute(update(files).where(files.c.path == name).values(kept_whole=reason))


def _note_unreadable(context: ArchiveContext, name: str, cause: str) -> None:
    logger.error("%s is not in the index and cannot be read: %s", name, cause)
    size = (context.directory / name).stat().st_size
    with context.database.write(_LOCK) as connection:
        catalog.add_file(connection, name, FileKind.UNREADABLE, size, now(), damage=cause)


def _forget_unreadable(name: str) -> Delete:
    return delete(files).where(files.c.path == name, files.c.kind == FileKind.UNREADABLE)


def _forget_unreadable_files_that_are_gone(context: ArchiveContext) -> None:
    with context.database.read() as connection:
        unreadable = select(files.c.path).where(files.c.kind == FileKind.UNREADABLE)
        names = connection.scalars(unreadable).all()
    for name in names:
        if not (context.directory / name).exists():
            with context.database.write(_LOCK) as connection:
                connection.execute(_forget_unreadable(name))
