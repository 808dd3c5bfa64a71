"""The corrections that an admin has made, and what they change in an instance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from sqlalchemy import Connection, bindparam, insert, select

from gmctf_node.archive.index.patients import Patient
from gmctf_node.archive.index.schema import corrections
from gmctf_node.archive.model import Change

_OF_STUDY = (
    select(corrections.c.content)
    .where(corrections.c.study_instance_uid == bindparam("study"))
    .order_by(corrections.c.name)
)


@dataclass(frozen=True)
class Correction:
    """New values for the instances of one study. With none, it undoes all earlier ones."""

    study_instance_uid: str
    time: int
    patient: Patient  # as the study showed before
    values: Mapping[str, str]  # by keyword

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        names = frozenset(tuple(name.split("=")) for name in content["patient_names"])
        patient = Patient(content["patient_id"], content["issuer"], names)
        return cls(content["study"], content["time"], patient, content["values"])

    def to_json(self) -> dict[str, Any]:
        return {
            "study": self.study_instance_uid,
            "time": self.time,
            "patient_id": self.patient.patient_id,
            "issuer": self.patient.issuer,
            "patient_names": sorted(map("=".join, self.patient.names)),
            "values": dict(self.values),
        }

    def is_about(self, patient: Patient) -> bool:
        """The patient as before or as after. A stranger under the same study UID is neither."""
        before = self.patient
        stated = {"PatientID": before.patient_id, "IssuerOfPatientID": before.issuer}
        after = Patient.of({"PatientName": "", **stated, **self.values})
        if "PatientName" not in self.values:
            after = Patient(after.patient_id, after.issuer, before.names)
        known_ids = {before.patient_id, after.patient_id} - {""}
        if patient.patient_id and known_ids and patient.patient_id not in known_ids:
            return False  # a study that had no ID would agree with anyone
        return patient.agrees_with(before) or patient.agrees_with(after)


def add(connection: Connection, name: str, correction: Correction) -> None:
    """Follow with `study_rows.settle`. The names of one study's records sort in their order."""
    row = {"study_instance_uid": correction.study_instance_uid, "content": correction.to_json()}
    connection.execute(insert(corrections).values(name=name, **row))


def standing(connection: Connection, study_uid: str) -> list[Correction]:
    """Those made since the last undo, oldest first."""
    found: list[Correction] = []
    for content in connection.scalars(_OF_STUDY, {"study": study_uid}):
        correction = Correction.from_json(content)
        found = [*found, correction] if correction.values else []
    return found


def apply(
    made: Iterable[Correction], received: Mapping[str, str]
) -> tuple[dict[str, str], list[Change]]:
    """An instance's values afterwards, and the steps that lead there."""
    values, changes = dict(received), []
    for correction in made:
        differing = sorted(pair for pair in correction.values.items() if values[pair[0]] != pair[1])
        if differing and correction.is_about(Patient.of(values)):
            values.update(differing)
            changes.append(Change(correction.time, tuple(differing)))
    return values, changes
