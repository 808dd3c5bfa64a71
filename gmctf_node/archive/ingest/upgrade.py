"""Complete an index that was migrated from revision 0001, which kept less of each instance."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection

from sqlalchemy import func, or_, select

from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.index import catalog, lookup, marks, study_rows
from gmctf_node.archive.index.attributes import Description
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.marks import Mark
from gmctf_node.archive.index.schema import IS_UNREAD, files, hierarchy, instances, studies
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.directory import DataDirectory
from gmctf_node.archive.storage.stored_file import Contents

logger = logging.getLogger(__name__)


def join_split_studies(database: Database) -> None:
    """From the index alone, so it is quick enough to come before anything is served."""
    uid = studies.c.study_instance_uid
    is_affected = or_(func.count() > 1, func.min(studies.c.patient_id) == "")
    affected = select(uid).where(~studies.c.preview).group_by(uid).having(is_affected)
    with database.read() as connection:
        study_uids = connection.scalars(affected).all()
    for study_uid in study_uids:
        with database.write(study_uid) as connection:
            study_rows.settle(connection, study_uid)
    with database.write(Mark.MIGRATED) as connection:
        marks.remove(connection, Mark.MIGRATED)


def read_headers(
    database: Database,
    directory: DataDirectory,
    study_uids: Collection[str] | None = None,
    stopping: Callable[[], bool] = lambda: False,
) -> int:
    """Of these studies, or of all, newest first. Returns how many had any left to read."""
    unread = select(studies.c.study_instance_uid).select_from(hierarchy.join(files))
    unread = unread.where(IS_UNREAD, files.c.damage.is_(None))
    if study_uids is not None:
        unread = unread.where(studies.c.study_instance_uid.in_(study_uids))
    unread = unread.group_by(studies.c.study_instance_uid).order_by(func.max(instances.c.id).desc())
    with database.read() as connection:
        waiting = connection.scalars(unread).all()
    for study_uid in waiting:
        if stopping():
            break
        _read_study(database, directory, study_uid)
    return len(waiting)


def _read_study(database: Database, directory: DataDirectory, study_uid: str) -> None:
    is_unread = studies.c.study_instance_uid == study_uid, IS_UNREAD
    by_path = defaultdict(list)
    with database.read() as connection:
        for instance in lookup.stored(connection, *is_unread):
            by_path[instance.path].append(instance)
    described: dict[StoredInstance, Description | None] = {}
    for path, held in by_path.items():
        try:
            contents = stored_file.headers_of(directory / path)
        except ArchiveError as error:  # moved meanwhile, or for `verify` to find
            logger.debug("%s is left for later: %s", path, error)
        else:
            described |= {instance: _description(contents, instance) for instance in held}
    with database.write(study_uid) as connection:
        for instance in lookup.stored(connection, *is_unread):
            if description := described.get(instance):
                catalog.complete(connection, instance, description)
        study_rows.settle(connection, study_uid)


def _description(contents: Contents, instance: StoredInstance) -> Description | None:
    among = contents.previews if instance.is_preview else [m.description for m in contents.members]
    found = among[instance.member : instance.member + 1]
    return found[0] if found and found[0].instance_uid == instance.sop_instance_uid else None
