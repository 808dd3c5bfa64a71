"""Work out what a correction would change, and make it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sqlalchemy import Connection, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger, new_values
from gmctf_node.archive.errors import CommitUncertainError
from gmctf_node.archive.index import corrections, study_rows
from gmctf_node.archive.index.corrections import Correction
from gmctf_node.archive.index.patients import Patient
from gmctf_node.archive.index.schema import studies
from gmctf_node.archive.index.study_rows import NEVER, Statement
from gmctf_node.archive.model import Caller, now
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.errors import NodeError


@dataclass(frozen=True)
class Request:
    """New values by keyword; with none, the study's corrections are to be undone."""

    study_uid: str
    values: Mapping[str, str]
    patient_id: str | None = None  # which side, where patients share the study UID
    issuer: str | None = None


@dataclass(frozen=True)
class Plan:
    """What the admin is shown, and all that is done."""

    request: Request
    patient: Patient
    shown: Mapping[str, str]  # the study as queries show it now
    changes: list[tuple[str, str, str]]  # keyword, old value, new value
    namesakes: list[str] = field(compare=False)  # the names in other studies under the new ID


def plan(context: ArchiveContext, request: Request) -> Plan:
    request = replace(request, values=new_values.checked(request.values))
    with context.database.read() as connection:
        return _plan(connection, request)


def carry_out(context: ArchiveContext, confirmed: Plan, audit: AuditLog, caller: Caller) -> None:
    request = confirmed.request
    try:
        with context.database.write(request.study_uid) as connection:
            if _plan(connection, request) != confirmed:
                raise NodeError("nothing was changed: the study has changed since it was shown")
            audit.record(
                "correct",
                caller,
                [request.study_uid],
                required=True,
                undo=not request.values,
                attributes=sorted({keyword for keyword, *_ in confirmed.changes}),
                patient=confirmed.patient.patient_id,
                new_patients=[new for key, _, new in confirmed.changes if key == "PatientID"],
            )
            correction = Correction(request.study_uid, now(), confirmed.patient, request.values)
            ledger.append(context, connection, correction)
    except CommitUncertainError as error:
        raise NodeError(
            f"the change is recorded, and holds once the index is back: {error}"
        ) from None


def _plan(connection: Connection, request: Request) -> Plan:
    is_uid = request.study_uid.isascii() and request.study_uid.isprintable()
    found = study_rows.statements(connection, request.study_uid) if is_uid else []
    served = [statement for statement in found if statement.arrival != NEVER]
    if not served:
        raise NodeError(f"the archive holds no study {request.study_uid!r}")
    if any(statement.header_id is None for statement in found):
        raise NodeError("a file of this study cannot be read; see `verify`, and mend that first")
    if request.values:
        side = _chosen_side(served, request)
        patient = Patient.merged([s.patient for s in found if s.patient_key == side[0].patient_key])
        # Another side that already has the new ID gets the other new values too.
        correction = Correction(request.study_uid, 0, patient, request.values)
        targets = [corrections.apply([correction], each.description.values)[0] for each in served]
    elif corrections.standing(connection, request.study_uid):
        side, patient = served, served[0].patient
        targets = [dict(statement.received) for statement in side]
    else:
        raise NodeError("this study has no correction to undo")
    changes = {
        (keyword, statement.description.values[keyword], target[keyword]): None
        for keyword in new_values.LABELS
        for statement, target in zip(served, targets, strict=True)
        if statement.description.values[keyword] != target[keyword]
    }
    if request.values and not changes:
        raise NodeError("nothing to change: the study has these values already")
    shown = study_rows.combined(side)[0].values
    return Plan(request, patient, shown, list(changes), _namesakes(connection, request))


def _chosen_side(served: list[Statement], request: Request) -> list[Statement]:
    sides = defaultdict(list)
    for statement in served:
        sides[statement.patient_key].append(statement)
    patients = {key: Patient.merged([s.patient for s in side]) for key, side in sides.items()}
    chosen = [
        key
        for key, patient in patients.items()
        if request.patient_id in (None, patient.patient_id)
        and request.issuer in (None, patient.issuer)
    ]
    if not chosen:
        raise NodeError(f"the archive holds no study {request.study_uid!r} of this patient")
    if len(chosen) > 1:
        raise NodeError(
            f"{len(chosen)} patients share this study UID; choose one with --patient or --issuer"
        )
    patient = patients.pop(chosen[0])
    if any(map(patient.agrees_with, patients.values())):
        raise NodeError(
            "some instances of this study could be of either of two patients; "
            "delete what does not belong there first"
        )
    return sides[chosen[0]]


def _namesakes(connection: Connection, request: Request) -> list[str]:
    if "PatientID" not in request.values:
        return []
    others = select(studies.c.patient_name).where(
        studies.c.patient_id == request.values["PatientID"],
        studies.c.study_instance_uid != request.study_uid,
    )
    return sorted(connection.scalars(others.distinct()))
