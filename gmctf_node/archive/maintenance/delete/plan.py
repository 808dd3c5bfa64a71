"""What a deletion would remove. The admin sees this before anything goes."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import Connection, exists, select

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.checking.file_check import Verdict, recheck_marked
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import (
    IS_ORIGINAL,
    files,
    hierarchy,
    instances,
    studies,
)
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.delete.evacuation import unreadable_among
from gmctf_node.archive.maintenance.selection import ListedStudy, require_studies
from gmctf_node.archive.model import StoredInstance
from gmctf_node.errors import NodeError

Identity = tuple[int, str, int]


class Subset(StrEnum):
    """The instances of a study that `--only` means."""

    KEPT_ASIDE = "kept-aside"
    SERVED_DUPLICATES = "served-duplicates"  # what is served where other content is kept aside
    DAMAGED = "damaged"  # what cannot be read; the rest of a damaged pack is saved


@dataclass(frozen=True)
class DeletionPlan:
    """All that will be deleted, whatever arrives after the admin has seen it."""

    subset: Subset | None
    targets: dict[ListedStudy, set[Identity]]

    @property
    def instances(self) -> int:
        return sum(map(len, self.targets.values()))


def plan_deletion(
    archive: Archive, choice: StudyChoice, subset: Subset | None = None
) -> DeletionPlan:
    """A choice of everything needs a `subset`. Only an unnamed choice may come to nothing."""
    is_named = bool(
        choice.study_uids or choice.patient_id or choice.patient_name or choice.accession
    )
    if not (is_named or choice.date_range or choice.modality or (subset and choice.is_everything)):
        raise NodeError("name a study with --study, a patient with --patient, or dates")
    archive.recover()
    context = archive.context
    with context.database.read() as connection:
        found = require_studies(connection, choice, wildcards=False)
        if subset:
            holders = select(studies.c.id).select_from(hierarchy.join(files)).distinct()
            affected = set(connection.scalars(holders.where(*_conditions(subset))))
            found = [study for study in found if study.id in affected]
    targets = {}
    for study in found:
        if subset is Subset.DAMAGED:
            _renew_damage_marks(context, study)
        with context.database.read() as connection:
            matching = originals(connection, study.study_instance_uid, subset, study.patient_key)
        if matching:
            targets[study] = set(map(identity, targets_among(context, matching, subset)))
    if is_named and not targets:
        raise NodeError(f"nothing there matches --only {subset}")
    return DeletionPlan(subset, targets)


def originals(
    connection: Connection, study_uid: str, subset: Subset | None, patient_key: str | None = None
) -> list[StoredInstance]:
    """Studies are not named by their rows' IDs, which SQLite uses again."""
    conditions = [studies.c.study_instance_uid == study_uid, *_conditions(subset)]
    if patient_key:
        conditions.append(studies.c.patient_key == patient_key)
    return lookup.stored(connection, IS_ORIGINAL, *conditions)


def targets_among(
    context: ArchiveContext, matching: Iterable[StoredInstance], subset: Subset | None
) -> list[StoredInstance]:
    """A mark is about a whole file, and may be old. An instance is damaged if it fails now."""
    return unreadable_among(context, list(matching)) if subset is Subset.DAMAGED else [*matching]


def identity(instance: StoredInstance) -> Identity:
    """What stays the same when it is packed or unpacked. An ID alone may be used again."""
    return instance.id, instance.sop_instance_uid, instance.received_at


def _renew_damage_marks(context: ArchiveContext, study: ListedStudy) -> None:
    holders = select(instances.c.file_id).select_from(hierarchy).where(studies.c.id == study.id)
    for path, finding in recheck_marked(context, files.c.id.in_(holders)).items():
        if finding.verdict is Verdict.UNCHECKED:
            raise UnavailableError(f"cannot tell whether {path} is damaged: {finding.cause}")


def _conditions(subset: Subset | None) -> list[Condition]:
    other = instances.alias()
    has_rival = exists().where(
        other.c.sop_instance_uid == instances.c.sop_instance_uid, ~other.c.served
    )
    conditions: dict[Subset | None, list[Condition]] = {
        None: [],
        Subset.KEPT_ASIDE: [~instances.c.served],
        Subset.SERVED_DUPLICATES: [instances.c.served, has_rival],
        Subset.DAMAGED: [files.c.damage.is_not(None)],
    }
    return conditions[subset]
