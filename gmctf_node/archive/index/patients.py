"""Which of the instances under one Study Instance UID belong to one patient.

Two statements about the patient agree unless they contradict each other; what is absent
contradicts nothing. The result depends on no order of arrival.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Self

from gmctf_node.archive.index.matching import name_groups

Name = tuple[str, ...]  # alphabetic, ideographic and phonetic


@dataclass(frozen=True)
class Patient:
    """Whom some instances say they are of. Names decide only where an ID is absent."""

    patient_id: str
    issuer: str
    names: frozenset[Name]

    @classmethod
    def of(cls, values: Mapping[str, str]) -> Self:
        name = normalised_name(values["PatientName"])
        names = frozenset([name] if any(name) else [])
        return cls(values["PatientID"], values["IssuerOfPatientID"], names)

    @classmethod
    def merged(cls, patients: Collection["Patient"]) -> Self:
        """All that is known from statements that agree."""
        return cls(
            max(each.patient_id for each in patients),
            max(each.issuer for each in patients),
            frozenset(name for each in patients for name in each.names),
        )

    @property
    def key(self) -> str:
        """Tells patients apart throughout the archive, and gives nothing away."""
        parts = [self.patient_id, self.issuer]
        if not self.patient_id:
            parts += map(max, zip(*self.names, strict=True))
        return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]

    def agrees_with(self, other: "Patient") -> bool:
        if not _agree(self.issuer, other.issuer):
            return False
        if self.patient_id and other.patient_id:
            return self.patient_id == other.patient_id
        pairs = list(product(self.names, other.names))
        return not pairs or any(_is_one_name(*pair) for pair in pairs)


def keys_of(stated: Iterable[Patient]) -> dict[Patient, str]:
    """The key of the patient that each statement belongs to.

    One that would fit two different patients is given to neither, and stands for a third.
    """
    by_id, unidentified = defaultdict(list), []
    for patient in set(stated):
        if patient.patient_id:
            by_id[patient.patient_id, patient.issuer].append(patient)
        else:
            unidentified.append([patient])
    # IDs first, so that no name can part what an ID joins.
    groups = _joined(_joined(list(by_id.values())) + unidentified)
    return {patient: Patient.merged(group).key for group in groups for patient in group}


def normalised_name(name: str) -> Name:
    """Without case, padding or empty trailing components (PS3.5 6.2.1)."""
    return tuple("^".join(map(str.strip, group.split("^"))) for group in name_groups(name))


def _joined(groups: list[list[Patient]]) -> list[list[Patient]]:
    """Joins the groups that agree with each other and with just the same others."""
    patients = list(map(Patient.merged, groups))
    by_agreement: defaultdict[tuple[bool, ...], list[Patient]] = defaultdict(list)
    for patient, group in zip(patients, groups, strict=True):
        by_agreement[tuple(map(patient.agrees_with, patients))] += group
    return list(by_agreement.values())


def _agree(first: str, second: str) -> bool:
    return first == second or not first or not second


def _is_one_name(first: Name, second: Name) -> bool:
    shared = [(a, b) for a, b in zip(first, second, strict=True) if a and b]
    return bool(shared) and all(a == b for a, b in shared)
