"""Which of several contents held under one UID is served, after the setting has changed."""

import contextlib

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import instances
from gmctf_node.archive.storage import stored_file


def apply_policy(context: ArchiveContext) -> None:
    database = context.database
    with database.read() as connection:
        is_aside = ~instances.c.served, catalog.IS_ORIGINAL
        aside = {instance.id: instance for instance in lookup.stored(connection, *is_aside)}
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
