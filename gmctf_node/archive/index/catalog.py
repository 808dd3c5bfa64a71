"""Change the index, inside a write transaction of the caller's."""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from pydicom.uid import ExplicitVRLittleEndian
from sqlalchemy import Connection, and_, bindparam, delete, exists, select, update

from gmctf_node.archive.index import corrections, rows, study_headers, study_rows
from gmctf_node.archive.index.attributes import Description
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.patients import Patient
from gmctf_node.archive.index.schema import (
    IS_ORIGINAL,
    IS_PREVIEW,
    files,
    headers,
    hierarchy,
    instances,
    series,
    studies,
)
from gmctf_node.archive.model import FileKind, Level, StoredInstance, now
from transfer_syntax import InstanceRecord

# Built once: these run for every instance that arrives.
_VERSIONS = select(instances.c.received_at, instances.c.digest, instances.c.received_digest).where(
    instances.c.sop_instance_uid == bindparam("uid"), IS_ORIGINAL
)
_ITS_STUDY = and_(
    studies.c.study_instance_uid == headers.c.study_instance_uid,
    studies.c.patient_key == headers.c.patient_key,
    studies.c.preview == bindparam("preview"),
)
_ITS_SERIES = and_(
    series.c.study_id == studies.c.id, series.c.series_instance_uid == bindparam("series")
)
_KNOWN_HEADER = (
    select(
        headers.c.id,
        headers.c.patient_key,
        headers.c.served_name,
        studies.c.described_until,
        series.c.id,
    )
    .select_from(headers.outerjoin(studies, _ITS_STUDY).outerjoin(series, _ITS_SERIES))
    .where(
        headers.c.study_instance_uid == bindparam("study"), headers.c.digest == bindparam("digest")
    )
)


class _Place(NamedTuple):
    header_id: int
    series_id: int
    is_settled: bool  # the study's rows are right with this instance too


def known_digests(connection: Connection, sop_instance_uid: str) -> dict[str, int]:
    """Of all content held under the UID, as stored and as received, with its time of arrival."""
    rows = connection.execute(_VERSIONS, {"uid": sop_instance_uid})
    return {digest: received_at for received_at, *digests in rows for digest in digests}


def is_described_by(
    connection: Connection, instance: StoredInstance, description: Description
) -> bool:
    """Whether it arrived with these patient, study and image attributes, in this series."""
    listed = select(headers.c.digest).join_from(
        instances, headers, headers.c.id == instances.c.header_id
    )
    return (
        connection.scalar(listed.where(instances.c.id == instance.id))
        == study_headers.digest_of(description)
        and instance.series_instance_uid == description.series_uid
        and rows.read(connection, Level.IMAGE, instance.id).values.items()
        <= description.values.items()
    )


def is_indexed(connection: Connection, path: str) -> bool:
    return connection.scalar(select(files.c.id).where(files.c.path == path)) is not None


def add_file(
    connection: Connection, path: str, kind: FileKind, size: int, received_at: int, **more: Any
) -> int:
    row = {"path": path, "kind": kind, "size": size, "received_at": received_at, **more}
    return rows.insert_row(connection, files, row | {"checked_at": now()})


def add_instance(
    connection: Connection,
    record: InstanceRecord,
    description: Description,
    file_id: int,
    member: int = 0,
    differences: str | None = None,
) -> int:
    row = {**vars(record), "file_id": file_id, "member": member, "differences": differences}
    return _add(connection, description, record.received_at, row)


def add_previews(connection: Connection, previews: Sequence[Description], file_id: int) -> None:
    row = {"file_id": file_id, "transfer_syntax_uid": str(ExplicitVRLittleEndian), "size": 0}
    for member, description in enumerate(previews):
        _add(connection, description, None, row | {"member": member, "received_at": now()})
    _serve_previews_with_their_sources(connection, file_id)


def complete(connection: Connection, instance: StoredInstance, description: Description) -> None:
    """Give a row of revision 0001 what it lacks. Follow with `study_rows.settle`."""
    is_header = (
        headers.c.study_instance_uid == description.study_uid,
        headers.c.digest == study_headers.digest_of(description),
    )
    header_id = connection.scalar(select(headers.c.id).where(*is_header))
    values = {
        "header_id": header_id or _add_header(connection, description, instance.patient_key, None),
        "mislabelled": description.mislabelled,
        "bound": description.bound,
        "number_of_frames": description.values["NumberOfFrames"],
    }
    connection.execute(update(instances).where(instances.c.id == instance.id).values(values))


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
    """Also takes out of their series and studies what only they contributed."""
    if study_uids := _studies_with(connection, *conditions):
        removed = delete(instances).where(*conditions).returning(instances.c.series_id)
        study_rows.remove_empty(connection, set(connection.scalars(removed)))
    for study_uid in study_uids:
        study_rows.settle(connection, study_uid)


def choose_served(connection: Connection, sop_instance_uid: str, latest: bool) -> int | None:
    """Of all content held under one UID, serve the first or the latest, and return its ID."""
    has_uid = instances.c.sop_instance_uid == sop_instance_uid, IS_ORIGINAL
    versions = connection.execute(
        select(instances.c.id, instances.c.served, instances.c.file_id)
        .where(*has_uid)
        .order_by(instances.c.received_at, instances.c.received_digest)
    ).all()
    chosen = versions[-1 if latest else 0].id if versions else None
    wrong = [version for version in versions if version.served != (version.id == chosen)]
    for version in wrong:
        change = update(instances).where(instances.c.id == version.id)
        connection.execute(change.values(served=not version.served))
        _serve_previews_with_their_sources(connection, version.file_id)
    for study_uid in _studies_with(connection, *has_uid) if wrong else ():
        study_rows.settle(connection, study_uid)
    return chosen


def redescribe(connection: Connection, description: Description) -> None:
    """Let queries show the series as this instance, which is now served, has it."""
    is_served = instances.c.sop_instance_uid == description.instance_uid, instances.c.served
    series_id = connection.scalar(select(instances.c.series_id).where(*is_served, IS_ORIGINAL))
    assert series_id is not None
    rows.rewrite(connection, Level.SERIES, series_id, description)


def _studies_with(connection: Connection, *conditions: Condition) -> list[str]:
    uids = select(studies.c.study_instance_uid).select_from(hierarchy).where(*conditions)
    return list(connection.scalars(uids.distinct()))


def _serve_previews_with_their_sources(connection: Connection, file_id: int) -> None:
    in_file = instances.c.file_id == file_id
    served = all(connection.scalars(select(instances.c.served).where(in_file, IS_ORIGINAL)).all())
    stale = (in_file, IS_PREVIEW, instances.c.served != served)
    connection.execute(update(instances).where(*stale).values(served=served))


def _add(
    connection: Connection, description: Description, arrival: int | None, row: dict[str, Any]
) -> int:
    """`arrival` is None for a preview."""
    place = _place(connection, description, arrival)
    instance_id = rows.add(
        connection,
        Level.IMAGE,
        description,
        **row,
        header_id=place.header_id,
        series_id=place.series_id,
        served=True,
        mislabelled=description.mislabelled,
        bound=description.bound if arrival is None else None,
    )
    if not place.is_settled:
        study_rows.settle(connection, description.study_uid)
    return instance_id


def _place(connection: Connection, description: Description, arrival: int | None) -> _Place:
    """Nearly always one query: most instances state what others of their study did before."""
    preview = arrival is None
    names = {
        "study": description.study_uid,
        "digest": study_headers.digest_of(description),
        "series": description.series_uid,
        "preview": preview,
    }
    if known := connection.execute(_KNOWN_HEADER, names).first():
        header_id, patient_key, served_name, until, series_id = known
        is_settled = until is not None and (
            arrival is None or (served_name is not None and arrival > until)
        )
    else:
        patient_key, series_id = Patient.of(description.values).key, None
        name = None if preview else description.values["PatientName"]
        header_id = _add_header(connection, description, patient_key, name)
        is_settled = arrival is not None and _adds_nothing(connection, description, arrival)
    series_id = series_id or study_rows.series_row(connection, description, patient_key, preview)
    return _Place(header_id, series_id, is_settled)


def _adds_nothing(connection: Connection, description: Description, arrival: int) -> bool:
    """Some senders give each instance its own Study Time; settling for each would be quadratic."""
    patient = Patient.of(description.values)
    study_id = connection.scalar(
        select(studies.c.id).where(
            studies.c.study_instance_uid == description.study_uid,
            studies.c.patient_key == patient.key,
            ~studies.c.preview,
            studies.c.described_until < arrival,
        )
    )
    if study_id is None or corrections.standing(connection, description.study_uid):
        return False
    shown = rows.read(connection, Level.STUDY, study_id)
    stated, filled = (study_headers.content_of(each).keys() for each in (description, shown))
    return Patient.of(shown.values) == patient and stated <= filled


def _add_header(
    connection: Connection, description: Description, patient_key: str, served_name: str | None
) -> int:
    row = {
        "study_instance_uid": description.study_uid,
        "digest": study_headers.digest_of(description),
        "content": study_headers.content_of(description),
        "patient_key": patient_key,
        "served_name": served_name,
    }
    return rows.insert_row(connection, headers, row)
