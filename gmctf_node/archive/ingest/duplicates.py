"""Several versions under one UID: which of them is served, and how they differ."""

import contextlib
from collections.abc import Callable
from functools import partial

from sqlalchemy import exists, select, update

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ArchiveError, DamagedError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import IS_ORIGINAL, instances
from gmctf_node.archive.ingest.comparison import compare
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.storage import stored_file

_IS_ASIDE = ~instances.c.served, IS_ORIGINAL


def apply_policy(context: ArchiveContext) -> None:
    database = context.database
    with database.read() as connection:
        aside = {instance.id: instance for instance in lookup.stored(connection, *_IS_ASIDE)}
    if not aside:
        return
    uids = {instance.sop_instance_uid for instance in aside.values()}
    with database.write(*uids, *(i.study_instance_uid for i in aside.values())) as connection:
        chosen = (catalog.choose_served(connection, uid, context.serves_latest) for uid in uids)
        promoted = {aside[id_].series_instance_uid: aside[id_] for id_ in chosen if id_ in aside}
        for instance in promoted.values():  # queries must show the names that a retrieve gives
            with contextlib.suppress(DamagedError):
                held = stored_file.of_file(context.directory / instance.path)
                catalog.redescribe(connection, held.members[instance.member].description)


def explain(context: ArchiveContext, stopping: Callable[[], bool] = lambda: False) -> None:
    """Compare the versions that were not compared on arrival, as those in an adopted pack."""
    other = instances.alias()
    is_explained = exists().where(
        other.c.sop_instance_uid == instances.c.sop_instance_uid, other.c.differences.is_not(None)
    )
    unexplained = select(instances.c.sop_instance_uid).where(*_IS_ASIDE, ~is_explained)
    with context.database.read() as connection:
        uids = dict.fromkeys(connection.scalars(unexplained.order_by(instances.c.file_id)))
    for uid in uids:
        if stopping():
            return
        with contextlib.suppress(ArchiveError):  # left for the next time
            _explain(context, uid)


def _explain(context: ArchiveContext, uid: str) -> None:
    with context.database.read() as connection:
        versions = sorted(lookup.versions(connection, uid), key=lambda each: each.received_at)
    for later in versions[1:]:
        with InstanceReader(context) as reader:
            read = partial(reader.read_received, later)
            differences = compare(context, versions[0], read, later.transfer_syntax_uid)
        with context.database.write(uid) as connection:
            is_it = instances.c.sop_instance_uid == uid, instances.c.digest == later.digest
            connection.execute(update(instances).where(*is_it).values(differences=differences))
