"""Take instances out of the index, and serve what was kept aside in their place."""

from collections.abc import Collection
from itertools import groupby
from operator import attrgetter

from sqlalchemy import Connection, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import files, instances
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.stored_file import Contents
from gmctf_node.errors import NodeError

_path = attrgetter("path")


def unlist(
    context: ArchiveContext, connection: Connection, doomed: Collection[StoredInstance]
) -> None:
    """Raises if a successor is damaged, so that the caller's transaction is undone."""
    for instance in doomed:
        catalog.remove_instances(connection, instances.c.id == instance.id)
    catalog.release(connection, {instance.file_id for instance in doomed})
    promoted = [
        catalog.choose_served(connection, instance.sop_instance_uid, context.serves_latest)
        for instance in doomed
        if instance.served
    ]
    successors = [lookup.stored(connection, instances.c.id == i)[0] for i in promoted if i]
    for name, neighbours in groupby(sorted(successors, key=_path), _path):
        held = _sound_contents(context, connection, name)
        for successor in neighbours:  # queries must stop showing the deleted version's names
            catalog.redescribe(connection, held.members[successor.member].description)


def _sound_contents(context: ArchiveContext, connection: Connection, name: str) -> Contents:
    mark = connection.scalar(select(files.c.damage).where(files.c.path == name))
    try:
        held = stored_file.of_file(context.directory / name)
        if damage := held.damage or mark:
            raise DamagedError(damage)
    except DamagedError as error:
        raise NodeError(f"{name} would be served instead, but is damaged: {error}") from None
    return held
