"""Remove instances for good: from the index, from the files, and from SQLite's log."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import Connection, exists, select

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.checking.inspection import LISTED_FILES, ListedFile, inspect
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import files, hierarchy, instances, series, studies
from gmctf_node.archive.maintenance.delete import tombstones
from gmctf_node.archive.maintenance.delete.erasure import erase_deleted_rows
from gmctf_node.archive.maintenance.delete.evacuation import evacuate, shares_a_pack
from gmctf_node.archive.maintenance.delete.unlisting import unlist
from gmctf_node.archive.maintenance.selection import ListedStudy, Selection
from gmctf_node.archive.model import Caller, FileKind, StoredInstance
from gmctf_node.archive.packing.leases import Leases
from gmctf_node.errors import NodeError

_POLL_SECONDS = 0.1
_ATTEMPTS = 3
_HEAD_BYTES = 2**20  # a study UID stands near the start of a file


class Part(StrEnum):
    KEPT_ASIDE = "kept-aside"
    SERVED_DUPLICATES = "served-duplicates"  # what is served where other content is kept aside
    DAMAGED = "damaged"


@dataclass(frozen=True)
class Plan:
    """What the admin is shown, and all that is deleted, whatever arrives afterwards."""

    selection: Selection
    part: Part | None
    doomed: dict[ListedStudy, list[StoredInstance]]


@dataclass(frozen=True)
class DeleteReport:
    instances: int
    studies: list[str]
    remains: list[str]  # why something of it may still be there


def plan(archive: Archive, selection: Selection, part: Part | None = None) -> Plan:
    if not (selection.study_uids or selection.patient_id):
        raise NodeError("name a study with --study, or a patient with --patient")
    archive.recover()
    if part is Part.DAMAGED:
        _renew_damage_marks(archive.context, selection)
    with archive.context.database.read() as connection:
        doomed = {
            study: found
            for study in selection.resolve(connection)
            if (found := _originals(connection, study, *_conditions_of(part)))
        }
    if not doomed:
        raise NodeError(f"nothing there matches --only {part}")
    return Plan(selection, part, doomed)


def delete(
    archive: Archive,
    confirmed: Plan,
    caller: Caller,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> DeleteReport:
    context = archive.context
    deleted: Counter[str] = Counter()
    with _without_packers(context, [study.id for study in confirmed.doomed]):
        archive.recover()  # a packer may have crashed since the plan was made
        for done, study in enumerate(confirmed.doomed):
            progress(done, len(confirmed.doomed))
            with _deleting(context, study, confirmed) as graves:
                archive.audit.record(
                    "delete",
                    caller,
                    [study.study_instance_uid],
                    required=True,
                    patient=study.patient_id,
                    instances=len(graves),
                    only=confirmed.part,
                )
            deleted[study.study_instance_uid] += len(graves)
            if confirmed.part is not Part.DAMAGED:  # that is a loss: a backup keeps its copy
                tombstones.add(context.directory.root, graves)
    return DeleteReport(deleted.total(), sorted(deleted), list(_remains(context, confirmed)))


def _renew_damage_marks(context: ArchiveContext, selection: Selection) -> None:
    """A mark may be from a mount that was away for a moment."""
    holders = select(instances.c.file_id).select_from(hierarchy).where(*selection.conditions)
    marked = LISTED_FILES.where(files.c.damage.is_not(None), files.c.id.in_(holders))
    with context.database.read() as connection:
        rows = connection.execute(marked).all()
    for row in rows:
        inspect(context, ListedFile(*row))


def _conditions_of(part: Part | None) -> list[Condition]:
    other = instances.alias()
    has_rival = exists().where(
        other.c.sop_instance_uid == instances.c.sop_instance_uid, ~other.c.served
    )
    conditions: dict[Part | None, list[Condition]] = {
        None: [],
        Part.KEPT_ASIDE: [~instances.c.served],
        Part.SERVED_DUPLICATES: [instances.c.served, has_rival],
        Part.DAMAGED: [files.c.damage.is_not(None)],
    }
    return conditions[part]


def _originals(
    connection: Connection, study: ListedStudy, *conditions: Condition
) -> list[StoredInstance]:
    is_study = (
        studies.c.study_instance_uid == study.study_instance_uid,
        studies.c.patient_key == study.patient_key,
    )
    return lookup.stored(connection, *is_study, catalog.IS_ORIGINAL, *conditions)


@contextmanager
def _without_packers(context: ArchiveContext, study_ids: list[int]) -> Iterator[None]:
    """A packer that crashed during the deletion would leave a pack for recovery to adopt."""
    with Leases(context.database, context.settings.recompress.lease_seconds) as leases:
        try:
            for study_id in study_ids:
                while leases.claim([study_id]) is None and _is_listed(context, study_id):
                    time.sleep(_POLL_SECONDS)
            yield
        finally:
            for study_id in study_ids:
                leases.release(study_id)


def _is_listed(context: ArchiveContext, study_id: int) -> bool:
    with context.database.read() as connection:
        return bool(connection.scalar(select(exists().where(series.c.study_id == study_id))))


@contextmanager
def _deleting(context: ArchiveContext, study: ListedStudy, confirmed: Plan) -> Iterator[list[str]]:
    """Gives a tombstone for each instance that goes. That takes effect when the context ends."""
    shown = set(map(_identity, confirmed.doomed[study]))
    uids = {instance.sop_instance_uid for instance in confirmed.doomed[study]}
    for _ in range(_ATTEMPTS):
        with context.database.write(study.study_instance_uid, *uids) as connection:
            matching = _originals(connection, study, *_conditions_of(confirmed.part))
            doomed = {each for each in matching if _identity(each) in shown}
            spared = [each for each in _originals(connection, study) if each not in doomed]
            if not (in_the_way := shares_a_pack(context, spared, doomed)):
                graves = [tombstones.of_row(connection, instance.id) for instance in doomed]
                unlist(context, connection, doomed)
                yield graves
                return
        evacuate(context, in_the_way)
    raise UnavailableError(f"study {study.study_instance_uid} keeps changing; try again")


def _identity(instance: StoredInstance) -> tuple[int, str, int]:
    """What stays the same when it is packed or unpacked. An ID alone may be used again."""
    return instance.id, instance.sop_instance_uid, instance.received_at


def _remains(context: ArchiveContext, confirmed: Plan) -> Iterator[str]:
    for name in context.remove_discarded():
        yield f"the file {name} cannot be removed; see `status`"
    with context.database.read() as connection:
        matching = *confirmed.selection.conditions, *_conditions_of(confirmed.part)
        newcomers = lookup.stored(connection, *matching)
        unreadable = select(files.c.path).where(files.c.kind == FileKind.UNREADABLE)
        suspects = connection.scalars(unreadable).all()
    if newcomers:
        yield f"{len(newcomers)} more instances match now; run the command again"
    uids = [study.study_instance_uid.encode() for study in confirmed.doomed]
    for name in suspects if confirmed.part is None else ():
        if _may_name(context, name, uids):
            yield f"the unreadable file {name} may hold part of it; look at it and remove it"
    try:
        erase_deleted_rows(context.database, context.directory.root)
    except UnavailableError as error:
        yield f"traces of the deleted rows may stay in the index: {error}"


def _may_name(context: ArchiveContext, name: str, uids: list[bytes]) -> bool:
    try:
        with (context.directory / name).open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return True
    return any(uid in head for uid in uids)
