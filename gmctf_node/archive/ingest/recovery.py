"""Make the index agree with the files: after a crash, or from nothing.

A file that the index does not know is removed only once every instance in it is held intact
elsewhere. This is safe to run while other processes use the archive.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from enum import StrEnum

from sqlalchemy import Delete, delete, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ArchiveError, UnavailableError
from gmctf_node.archive.index import catalog
from gmctf_node.archive.index.schema import files
from gmctf_node.archive.ingest.admission import Admission
from gmctf_node.archive.ingest.intake import store_members
from gmctf_node.archive.model import FileKind, Outcome, now
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.directory import DRAFT_SUFFIX, PACKS, writing
from gmctf_node.archive.storage.stored_file import Contents

logger = logging.getLogger(__name__)

_LOCK = "recovery"


class Fate(StrEnum):
    ADOPTED = "adopted"
    REMOVED = "removed"  # an unfinished draft, or a second copy
    DAMAGED = "damaged"  # adopted, and marked
    UNREADABLE = "unreadable"


def recover(
    context: ArchiveContext,
    *,
    forward: bool = True,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Counter[Fate]:
    """Settle every file that the index does not know, and count what became of them.

    A file that cannot be settled now, as on a full disk, is raised after all the others are done.
    """
    context.remove_discarded()
    admission = Admission(context, "" if forward else None, deep=True)
    with writing():
        strays = list(_unknown_files(context))
    fates: Counter[Fate] = Counter()
    obstacle = None
    for take_damaged in (False, True):  # intact files first, so that they win over damaged copies
        names, strays = strays, []
        for number, name in enumerate(names, 1):
            try:
                fate = _settle(context, admission, name, take_damaged)
            except UnavailableError as error:
                fate, obstacle = None, obstacle or UnavailableError(f"{name}: {error}")
            if fate is Fate.DAMAGED and not take_damaged:
                strays.append(name)
            elif fate:
                fates[fate] += 1
            progress(number, len(names))
    _forget_unreadable_files_that_are_gone(context)
    context.remove_discarded()
    if obstacle:
        raise obstacle
    return fates


def _unknown_files(context: ArchiveContext) -> Iterator[str]:
    for folder in context.directory.folders():
        if names := context.directory.files_in(folder):
            known = select(files.c.path).where(files.c.kind != FileKind.UNREADABLE)
            if folder == PACKS:  # drafts, or files put here by hand, between the subfolders
                known = known.where(files.c.path.in_(names[:10_000]))
            else:
                known = known.where(files.c.path >= names[0], files.c.path <= names[-1])
            with context.database.read() as connection:
                yield from sorted(set(names).difference(connection.scalars(known)))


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
        except UnavailableError:
            raise
        except ArchiveError as error:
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
        return Fate.REMOVED if is_spare else adopted
    if held.damage:
        if admission.admit_remains(name, held):
            return adopted
    elif admission.admit_pack(name, held, allow_conflicts=True):
        return adopted
    for _ in store_members(context, admission, context.directory / name, held.members):
        pass
    return Fate.REMOVED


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
