"""A cheap test of whether the archive could store an instance now."""

import os

from sqlalchemy import select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.schema import files
from gmctf_node.archive.storage.directory import INDEX, SPOOL, writing


def faults(context: ArchiveContext) -> dict[str, str]:
    found = {}
    for part, probe in (("index", _probe_index), ("disk", _probe_disk)):
        try:
            probe(context)
        except UnavailableError as error:
            found[part] = str(error)
    return found


def _probe_index(context: ArchiveContext) -> None:
    if context.database.is_sqlite and not (context.directory / INDEX).exists():
        raise UnavailableError("the index file is gone")  # open connections would not notice
    with context.database.read() as connection:
        connection.execute(select(files.c.id).limit(1)).all()
    context.require_complete_index()


def _probe_disk(context: ArchiveContext) -> None:
    context.require_space()
    with context.directory.draft(SPOOL) as draft, writing():
        draft.write(b"\0")
        os.fsync(draft.descriptor)
