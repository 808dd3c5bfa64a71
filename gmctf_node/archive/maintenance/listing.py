"""Show an admin which studies there are, and what each takes. Only the index is read."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from gmctf_node.archive import startup
from gmctf_node.archive.index import marks
from gmctf_node.archive.index.schema import files, instances, series
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.selection import ListedStudy, find_studies
from gmctf_node.archive.model import Caller
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.settings import Settings

_STUDIES_PER_QUERY = 1000


@dataclass(frozen=True)
class StudySummary:
    """One line of `list`. The counts include versions that are kept aside."""

    study_instance_uid: str
    patient_id: str
    issuer: str
    patient_name: str
    accession_number: str
    study_date: str
    study_description: str
    modalities: list[str]
    series: int
    instances: int
    received_bytes: int
    stored_bytes: int

    @property
    def saving(self) -> float:
        """The share of the received bytes that packing has saved."""
        return max(0.0, 1 - self.stored_bytes / self.received_bytes) if self.received_bytes else 0.0


class _SeriesInFile(NamedTuple):
    """What one file holds of one series."""

    study_id: int
    series_id: int
    modality: str
    file_id: int
    file_size: int
    instances: int
    received_bytes: int


def list_studies(settings: Settings, choice: StudyChoice, caller: Caller) -> list[StudySummary]:
    with startup.open_index(settings, create=False) as database, database.read() as connection:
        marks.require_complete(database)
        found = find_studies(connection, choice)
        summaries = [
            summary
            for start in range(0, len(found), _STUDIES_PER_QUERY)
            for summary in _summaries(connection, found[start : start + _STUDIES_PER_QUERY])
        ]
    uids = (study.study_instance_uid for study in found)
    AuditLog(settings.log.audit_file).record("find", caller, uids, matches=len(found))
    return summaries


def _summaries(connection: Connection, found: list[ListedStudy]) -> Iterator[StudySummary]:
    keys = series.c.study_id, series.c.id, series.c.modality, instances.c.file_id
    file_size = select(files.c.size).where(files.c.id == instances.c.file_id).scalar_subquery()
    counted = select(*keys, file_size, func.count(), func.sum(instances.c.size))
    counted = counted.select_from(series.join(instances))
    counted = counted.where(series.c.study_id.in_([study.id for study in found]))
    by_study = defaultdict(list)
    for row in connection.execute(counted.group_by(*keys[:2], keys[3])):
        by_study[row.study_id].append(_SeriesInFile(*row))
    return (_summary(study, by_study[study.id]) for study in found)


def _summary(study: ListedStudy, held: list[_SeriesInFile]) -> StudySummary:
    return StudySummary(
        study.study_instance_uid,
        study.patient_id,
        study.issuer_of_patient_id,
        study.patient_name,
        study.accession_number,
        study.study_date,
        study.study_description,
        modalities=sorted({each.modality for each in held} - {""}),
        series=len({each.series_id for each in held}),
        instances=sum(each.instances for each in held),
        received_bytes=int(sum(each.received_bytes for each in held)),
        stored_bytes=sum({each.file_id: each.file_size for each in held}.values()),
    )
