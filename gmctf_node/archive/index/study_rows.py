"""Derive the rows that queries show for a study from what its instances state.

So they are the same in any order of indexing, and follow every deletion and correction.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, exists, func, or_, select, update

from gmctf_node.archive.index import corrections, rows, study_headers
from gmctf_node.archive.index.attributes import Description
from gmctf_node.archive.index.patients import Patient, keys_of
from gmctf_node.archive.index.schema import (
    IS_ORIGINAL,
    headers,
    hierarchy,
    instances,
    series,
    studies,
)
from gmctf_node.archive.model import Change, Level

NEVER = 2**63 - 1
_IDENTIFYING = ("PatientID", "IssuerOfPatientID")


class _Use(NamedTuple):
    """The instances of one series that share a header."""

    header_id: int | None  # None: indexed by the first release, and not read again yet
    series_id: int
    study_id: int
    patient_key: str
    preview: bool
    arrival: int | None  # of the first original that is served
    first_arrival: int


@dataclass(frozen=True)
class Statement:
    """What some instances say about patient and study, once corrected."""

    header_id: int | None
    received: Mapping[str, str]
    description: Description
    changes: list[Change]
    uses: list[_Use]
    patient_key: str = ""

    @property
    def patient(self) -> Patient:
        return Patient.of(self.description.values)

    @property
    def arrival(self) -> int:
        return min((use.arrival for use in self.uses if use.arrival is not None), default=NEVER)


def statements(connection: Connection, study_uid: str) -> list[Statement]:
    """Each with the key of its patient. Where they differ, the earlier in the list counts."""
    is_header = headers.c.study_instance_uid == study_uid
    stored = dict(
        connection.execute(select(headers.c.id, headers.c.content).where(is_header)).all()
    )
    made = corrections.standing(connection, study_uid)
    found = []
    for uses in _uses_by_header(connection, study_uid):
        if (header_id := uses[0].header_id) in stored:
            received = study_headers.described_by(stored[header_id])
        else:
            received = rows.read(connection, Level.STUDY, uses[0].study_id)
        values, changes = corrections.apply(made, received.values)
        corrected = replace(received, values=values)
        found.append(Statement(header_id, received.values, corrected, changes, uses))
    keys = keys_of(each.patient for each in found)
    successions = _successions(connection, study_uid)

    def rank(each: Statement) -> tuple[Any, ...]:
        first_arrival = min(use.first_arrival for use in each.uses)
        values = sorted(each.description.values.items())
        return -successions.get(each.header_id, 0), each.arrival, first_arrival, values

    return [replace(each, patient_key=keys[each.patient]) for each in sorted(found, key=rank)]


def settle(connection: Connection, study_uid: str) -> None:
    """Give each patient under this UID one row, with each attribute's first value."""
    found = statements(connection, study_uid)
    by_patient = defaultdict(list)
    for statement in found:
        by_patient[statement.patient_key].append(statement)
    is_study = studies.c.study_instance_uid == study_uid
    for statement in found:
        for use in statement.uses:
            if use.patient_key != statement.patient_key:
                _move(connection, use, statement)
    remove_empty(connection, {use.series_id for each in found for use in each.uses})
    listed = connection.execute(select(studies.c.id, studies.c.patient_key).where(is_study))
    for study_id, patient_key in listed.all():
        description, until = combined(by_patient[patient_key])
        rows.rewrite(connection, Level.STUDY, study_id, description, described_until=until)
    _update_headers(connection, study_uid, found)


def combined(ranked: Sequence[Statement]) -> tuple[Description, int]:
    """One patient's study, and the last arrival that has a part in it."""
    content: dict[str, Any] = {}
    until = 0
    for statement in ranked:
        stated = study_headers.content_of(statement.description)
        if statement.arrival == NEVER and ranked[0].arrival != NEVER:  # only kept aside
            content = {key: stated[key] for key in _IDENTIFYING if key in stated} | content
        elif stated.keys() - content.keys():
            content, until = stated | content, max(until, statement.arrival)
    return study_headers.described_by(content), until


def series_row(
    connection: Connection, description: Description, patient_key: str, preview: bool
) -> int:
    """Made from `description` if there is none, and the study's row too."""
    study_id = connection.scalar(
        select(studies.c.id).where(
            studies.c.study_instance_uid == description.study_uid,
            studies.c.patient_key == patient_key,
            studies.c.preview == preview,
        )
    ) or rows.add(connection, Level.STUDY, description, patient_key=patient_key, preview=preview)
    is_series = series.c.series_instance_uid == description.series_uid
    return connection.scalar(
        select(series.c.id).where(is_series, series.c.study_id == study_id)
    ) or rows.add(connection, Level.SERIES, description, study_id=study_id)


def remove_empty(connection: Connection, series_ids: Collection[int]) -> None:
    """Those of these series that have no instance, and the studies that they leave empty."""
    is_empty = ~exists().where(instances.c.series_id == series.c.id)
    emptied = delete(series).where(series.c.id.in_(series_ids), is_empty)
    if study_ids := set(connection.scalars(emptied.returning(series.c.study_id))):
        has_no_series = ~exists().where(series.c.study_id == studies.c.id)
        connection.execute(delete(studies).where(studies.c.id.in_(study_ids), has_no_series))


def _uses_by_header(connection: Connection, study_uid: str) -> Iterable[list[_Use]]:
    names = instances.c.header_id, series.c.id, studies.c.id, studies.c.patient_key
    first = func.min(instances.c.received_at)
    statement = (
        select(*names, studies.c.preview, first.filter(instances.c.served, IS_ORIGINAL), first)
        .select_from(hierarchy)
        .where(studies.c.study_instance_uid == study_uid)
        .group_by(*names, studies.c.preview)
    )
    uses = defaultdict(list)
    for row in connection.execute(statement):
        use = _Use(*row)
        uses[use.header_id or -use.study_id].append(use)
    return uses.values()


def _successions(connection: Connection, study_uid: str) -> dict[int | None, int]:
    """When a header was last sent to replace an earlier version. That is meant to mend it."""
    earlier = instances.alias()
    has_earlier = exists().where(
        earlier.c.sop_instance_uid == instances.c.sop_instance_uid,
        earlier.c.received_at < instances.c.received_at,
    )
    statement = (
        select(instances.c.header_id, func.max(instances.c.received_at))
        .select_from(hierarchy)
        .where(or_(instances.c.differences.is_not(None), has_earlier))
        .where(studies.c.study_instance_uid == study_uid, instances.c.served, IS_ORIGINAL)
        .group_by(instances.c.header_id)
    )
    return dict(connection.execute(statement).all())


def _move(connection: Connection, use: _Use, statement: Statement) -> None:
    study, its_series = statement.description, rows.read(connection, Level.SERIES, use.series_id)
    both = Description(study.values | its_series.values, study.items | its_series.items)
    target = series_row(connection, both, statement.patient_key, use.preview)
    moved = instances.c.series_id == use.series_id, instances.c.header_id == use.header_id
    connection.execute(update(instances).where(*moved).values(series_id=target))


def _update_headers(connection: Connection, study_uid: str, found: list[Statement]) -> None:
    wanted = {
        each.header_id: (
            each.patient_key,
            None if each.arrival == NEVER else each.description.values["PatientName"],
            study_headers.changes_as_text(each.changes),
        )
        for each in found
    }
    derived = headers.c.patient_key, headers.c.served_name, headers.c.changes
    stored = select(headers.c.id, *derived).where(headers.c.study_instance_uid == study_uid)
    for header_id, *values in connection.execute(stored).all():
        is_header = headers.c.id == header_id
        if header_id not in wanted:
            connection.execute(delete(headers).where(is_header))
        elif wanted[header_id] != tuple(values):
            new = dict(zip(derived, wanted[header_id], strict=True))
            connection.execute(update(headers).where(is_header).values(new))
