"""Take instances out of the index, and serve what was kept aside in their place."""

from collections.abc import Collection
from contextlib import suppress
from itertools import groupby
from operator import attrgetter

from sqlalchemy import Connection, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import instances
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.tombstones import tombstone

_IDS_PER_STATEMENT = 10_000
_path = attrgetter("path")


def unlist(
    context: ArchiveContext,
    connection: Connection,
    targets: Collection[StoredInstance],
) -> list[str]:
    """Returns the tombstones, to be written once the caller's transaction is committed."""
    ids = [instance.id for instance in targets]
    stones: list[str] = []
    for start in range(0, len(ids), _IDS_PER_STATEMENT):
        among = instances.c.id.in_(ids[start : start + _IDS_PER_STATEMENT])
        arrivals = select(instances.c.received_digest, instances.c.received_at).where(among)
        stones += (tombstone(*row) for row in connection.execute(arrivals))
        catalog.remove_instances(connection, among)
    catalog.release(connection, {instance.file_id for instance in targets})
    promoted = [
        catalog.choose_served(connection, instance.sop_instance_uid, context.serves_latest)
        for instance in targets
        if instance.served
    ]
    successors = [lookup.stored(connection, instances.c.id == i)[0] for i in promoted if i]
    for name, neighbours in groupby(sorted(successors, key=_path), _path):
        with suppress(DamagedError):  # only where a damaged version makes way for another
            held = stored_file.of_file(context.directory / name)
            for successor in neighbours:  # queries must stop showing the deleted version's series
                catalog.redescribe(connection, held.members[successor.member].description)
    return stones
