"""Change the index, inside a write transaction of the caller's."""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import Any

from pydicom.uid import ExplicitVRLittleEndian
from sqlalchemy import Connection, bindparam, delete, exists, insert, select, update

from gmctf_node.archive.index.attributes import ATTRIBUTES, SEQUENCES, Description
from gmctf_node.archive.index.matching import Condition, columns_for
from gmctf_node.archive.index.schema import (
    ITEM_TABLES,
    TABLE_OF_LEVEL,
    files,
    instances,
    series,
    studies,
)
from gmctf_node.archive.model import FileKind, Level, StoredInstance, now
from transfer_syntax import InstanceRecord

IS_ORIGINAL = instances.c.digest.is_not(None)
IS_PREVIEW = instances.c.digest.is_(None)

# Built once: these run for every instance that arrives.
_INSERT = {table: insert(table) for table in (files, studies, series, instances)}
_VERSIONS = select(instances.c.received_at, instances.c.digest, instances.c.received_digest).where(
    instances.c.sop_instance_uid == bindparam("uid"), IS_ORIGINAL
)
_IS_THE_STUDY = (
    studies.c.study_instance_uid == bindparam("study"),
    studies.c.patient_key == bindparam("patient"),
    studies.c.preview == bindparam("preview"),
)
_STUDY = select(studies.c.id).where(*_IS_THE_STUDY)
_SERIES = (
    select(series.c.id)
    .select_from(studies.join(series))
    .where(*_IS_THE_STUDY, series.c.series_instance_uid == bindparam("series"))
)


def known_digests(connection: Connection, sop_instance_uid: str) -> dict[str, int]:
    """Of all content held under the UID, as stored and as received, with its time of arrival."""
    rows = connection.execute(_VERSIONS, {"uid": sop_instance_uid})
    return {digest: received_at for received_at, *digests in rows for digest in digests}


def is_indexed(connection: Connection, path: str) -> bool:
    return connection.scalar(select(files.c.id).where(files.c.path == path)) is not None


def add_file(
    connection: Connection, path: str, kind: FileKind, size: int, received_at: int, **more: Any
) -> int:
    row = {"path": path, "kind": kind, "size": size, "received_at": received_at, **more}
    return _insert(connection, _INSERT[files], row | {"checked_at": now()})


def add_instance(
    connection: Connection,
    record: InstanceRecord,
    description: Description,
    file_id: int,
    member: int = 0,
) -> int:
    row = {**vars(record), "file_id": file_id, "member": member, "served": True}
    row["series_id"] = _series_id(connection, description, preview=False)
    return _add(connection, Level.IMAGE, description, row)


def add_previews(connection: Connection, previews: Sequence[Description], file_id: int) -> None:
    for member, description in enumerate(previews):
        row = {
            "series_id": _series_id(connection, description, preview=True),
            "file_id": file_id,
            "member": member,
            "served": True,
            "transfer_syntax_uid": str(ExplicitVRLittleEndian),
            "size": 0,
            "received_at": now(),
        }
        _add(connection, Level.IMAGE, description, row)
    _serve_previews_with_their_sources(connection, file_id)


def relocate(
    connection: Connection,
    instance: StoredInstance,
    record: InstanceRecord,
    file_id: int,
    member: int = 0,
) -> None:
    """Point an instance at another file. Follow with `release` of the file it left."""
    values = asdict(record) | {"file_id": file_id, "member": member}
    connection.execute(update(instances).where(instances.c.id == instance.id).values(values))


def release(connection: Connection, file_ids: Collection[int]) -> None:
    """These files lost instances: unlist their previews, and discard those now unused."""
    for file_id in file_ids:
        remove_instances(connection, instances.c.file_id == file_id, IS_PREVIEW)
        is_unused = ~exists().where(instances.c.file_id == file_id)
        discard = update(files).values(kind=FileKind.DISCARDED, damage=None, failure=None)
        connection.execute(discard.where(files.c.id == file_id, is_unused))


def remove_instances(connection: Connection, *conditions: Condition) -> None:
    """Also removes the series and studies that become empty."""
    removed = delete(instances).where(*conditions).returning(instances.c.series_id)
    for series_id in set(connection.scalars(removed)):
        is_empty = ~exists().where(instances.c.series_id == series_id)
        emptied = delete(series).where(series.c.id == series_id, is_empty)
        if (study_id := connection.scalar(emptied.returning(series.c.study_id))) is not None:
            has_no_series = ~exists().where(series.c.study_id == study_id)
            connection.execute(delete(studies).where(studies.c.id == study_id, has_no_series))


def choose_served(connection: Connection, sop_instance_uid: str, latest: bool) -> int | None:
    """Of all content held under one UID, serve the first or the latest, and return its ID."""
    versions = connection.execute(
        select(instances.c.id, instances.c.served, instances.c.file_id)
        .where(instances.c.sop_instance_uid == sop_instance_uid, IS_ORIGINAL)
        .order_by(instances.c.received_at, instances.c.received_digest)
    ).all()
    chosen = versions[-1 if latest else 0].id if versions else None
    for version in versions:
        served = version.id == chosen
        if served != version.served:
            change = update(instances).where(instances.c.id == version.id).values(served=served)
            connection.execute(change)
            _serve_previews_with_their_sources(connection, version.file_id)
    return chosen


def redescribe(connection: Connection, description: Description) -> None:
    """Let queries show the study and series as this instance has them."""
    series_id = _series_id(connection, description, preview=False)
    study_id = connection.scalar(select(series.c.study_id).where(series.c.id == series_id))
    for level, row_id in ((Level.STUDY, study_id), (Level.SERIES, series_id)):
        table = TABLE_OF_LEVEL[level]
        values = _attribute_columns(level, description)
        connection.execute(update(table).where(table.c.id == row_id).values(values))


def _serve_previews_with_their_sources(connection: Connection, file_id: int) -> None:
    in_file = instances.c.file_id == file_id
    served = all(connection.scalars(select(instances.c.served).where(in_file, IS_ORIGINAL)).all())
    stale = (in_file, IS_PREVIEW, instances.c.served != served)
    connection.execute(update(instances).where(*stale).values(served=served))


def _series_id(connection: Connection, description: Description, preview: bool) -> int:
    patient_key = description.patient_key
    names = {
        "study": description.study_uid,
        "patient": patient_key,
        "preview": preview,
        "series": description.series_uid,
    }
    series_id: int | None = connection.scalar(_SERIES, names)
    if series_id is not None:
        return series_id
    study_id = connection.scalar(_STUDY, names) or _add(
        connection, Level.STUDY, description, {"preview": preview, "patient_key": patient_key}
    )
    return _add(connection, Level.SERIES, description, {"study_id": study_id})


def _attribute_columns(level: Level, description: Description) -> dict[str, str]:
    patient = ATTRIBUTES[Level.PATIENT] if level is Level.STUDY else ()
    return columns_for(patient + ATTRIBUTES[level], description.values)


def _add(
    connection: Connection, level: Level, description: Description, row: dict[str, Any]
) -> int:
    statement = _INSERT[TABLE_OF_LEVEL[level]]
    row_id = _insert(connection, statement, row | _attribute_columns(level, description))
    for sequence in SEQUENCES:
        keyword = sequence.attribute.keyword
        if sequence.level is level and (items := description.items[keyword]):
            rows = [{"owner_id": row_id, **columns_for(sequence.children, item)} for item in items]
            connection.execute(insert(ITEM_TABLES[keyword]), rows)
    return row_id


def _insert(connection: Connection, statement: Any, row: dict[str, Any]) -> int:
    key = connection.execute(statement, row).inserted_primary_key
    assert key is not None
    return int(key[0])
