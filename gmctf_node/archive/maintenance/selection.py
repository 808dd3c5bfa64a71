"""Find the studies that a choice means in this archive."""

import re
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection, exists, or_, select

from gmctf_node.archive.index.attributes import BY_KEYWORD
from gmctf_node.archive.index.matching import Condition, matches
from gmctf_node.archive.index.schema import series, studies
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.errors import NodeError


class ListedStudy(NamedTuple):
    """A study as it is held under one patient."""

    id: int
    study_instance_uid: str
    patient_key: str
    patient_id: str
    issuer_of_patient_id: str
    patient_name: str
    accession_number: str
    study_date: str
    study_description: str

    def __str__(self) -> str:
        patient = f"{self.patient_name} (ID {self.patient_id or 'none'})"
        about = f"{patient} {self.study_date} {self.study_description}".strip()
        return f"{self.study_instance_uid}: {about}"


def find_studies(
    connection: Connection, choice: StudyChoice, *, wildcards: bool = True
) -> list[ListedStudy]:
    """Oldest first. Without `wildcards`, * and ? in the name stand for themselves."""
    columns = (studies.c[name] for name in ListedStudy._fields)
    order = studies.c.study_date, studies.c.study_time_padded, studies.c.id
    matching = select(*columns).where(*_conditions(choice, wildcards)).order_by(*order)
    found = (ListedStudy(*row) for row in connection.execute(matching))
    return [study for study in found if choice.admits_date(study.study_date)]


def require_studies(
    connection: Connection, choice: StudyChoice, *, wildcards: bool = True
) -> list[ListedStudy]:
    """For commands that act on them. Refuses a study or a patient that is named and not there,
    and a patient who may be several people. Dates and a modality may well match nothing."""
    found = find_studies(connection, choice, wildcards=wildcards)
    if choice.names_a_patient:
        # Who is meant must not depend on who happens to have a study of that date or modality.
        unnarrowed = replace(choice, modality=None, after=None, before=None)
        theirs = set(
            _of_one_patient(find_studies(connection, unnarrowed, wildcards=wildcards), choice)
        )
        found = [study for study in found if study in theirs]
    narrowed = choice.after or choice.before or choice.modality
    that_matches = " that matches" if narrowed else ""
    if absent := set(choice.study_uids).difference(row.study_instance_uid for row in found):
        of_whom = " of this patient" if choice.names_a_patient else ""
        raise NodeError(f"the archive holds no study {min(absent)!r}{of_whom}{that_matches}")
    if not found and choice.accession:
        raise NodeError(f"the archive holds no study with that accession number{that_matches}")
    if not found and choice.names_a_patient:
        raise NodeError(
            f"the archive holds no such patient{' with such a study' if narrowed else ''}"
        )
    return found


def _of_one_patient(found: list[ListedStudy], choice: StudyChoice) -> list[ListedStudy]:
    patients = {study.patient_key for study in found}
    # Patients with no ID may differ in nothing but the spelling of their names.
    if len(patients) > 1 and not any(study.patient_id for study in found):
        found = [study for study in found if study.patient_name == choice.patient_name] or found
        patients = {study.patient_key for study in found}
    if len(patients) > 1:
        raise NodeError(
            f"{len(patients)} patients match; `list` shows them. "
            "Tell them apart with --patient, --issuer or --name"
        )
    return found


def _conditions(choice: StudyChoice, wildcards: bool) -> list[Condition]:
    conditions: list[Condition] = [~studies.c.preview]
    if choice.study_uids:
        conditions.append(studies.c.study_instance_uid.in_(choice.study_uids))
    for column, value in (
        (studies.c.patient_id, choice.patient_id),
        (studies.c.issuer_of_patient_id, choice.issuer),
        (studies.c.accession_number, choice.accession),
    ):
        if value is not None:
            conditions.append(column == value)
    if choice.patient_name is not None:
        conditions.append(_has_name(choice.patient_name, wildcards))
    if choice.modality:
        its_series = series.c.study_id == studies.c.id, series.c.modality == choice.modality
        conditions.append(exists().where(*its_series))
    if choice.date_range:
        conditions.append(matches(studies, BY_KEYWORD["StudyDate"], choice.date_range))
    return conditions


def _has_name(name: str, wildcards: bool) -> Condition:
    is_exactly = studies.c.patient_name == name
    leading = re.sub(r" *, *", "^", name).rstrip("^= ")  # "Doe, Jo" is Doe^Jo
    if not leading or "\\" in name or (not wildcards and re.search(r"[*?]", name)):
        return is_exactly
    return or_(is_exactly, matches(studies, BY_KEYWORD["PatientName"], f"{leading}^*"))
