"""Remove instances for good: from the index, from the files, and from SQLite's log."""

import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sqlalchemy import Connection, exists, select

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.checking.instance_check import InstanceChecker
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.errors import ArchiveError, DamagedError, UnavailableError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.schema import (
    IS_ORIGINAL,
    files,
    hierarchy,
    instances,
    series,
    studies,
)
from gmctf_node.archive.maintenance.delete.erasure import erase_deleted_rows
from gmctf_node.archive.maintenance.delete.evacuation import evacuate, packed_with
from gmctf_node.archive.maintenance.delete.plan import (
    DeletionPlan,
    Subset,
    identity,
    originals,
    targets_among,
)
from gmctf_node.archive.maintenance.delete.unlisting import unlist
from gmctf_node.archive.maintenance.selection import ListedStudy
from gmctf_node.archive.model import Caller, FileKind, StoredInstance
from gmctf_node.archive.packing.leases import Leases
from gmctf_node.archive.storage import tombstones
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress, unwatched

_POLL_SECONDS = 0.1
_ATTEMPTS = 4
_HEAD_BYTES = 2**20  # a study UID stands near the start of a file


@dataclass(frozen=True)
class DeleteReport:
    instances: int
    studies: list[str]
    remains: list[str]  # why something of it may still be there


def delete(
    archive: Archive, plan: DeletionPlan, caller: Caller, progress: Progress = unwatched
) -> DeleteReport:
    """Study by study, all or nothing. One that must stay holds no other back."""
    context = archive.context
    deleted: Counter[str] = Counter()
    refusals: dict[ListedStudy, str] = {}
    unwritten: list[str] = []
    with _without_packers(context, [study.id for study in plan.targets]):
        archive.recover()  # a packer may have crashed since the plan was made
        for done, study in enumerate(plan.targets):
            progress(done, len(plan.targets))
            try:
                count, stones = _delete_from(archive, study, plan, caller)
            except ArchiveError as error:
                refusals[study] = f"study {study.study_instance_uid}: {error}"
                continue
            deleted[study.study_instance_uid] += count
            if plan.subset is not Subset.DAMAGED:  # that is a loss: a backup keeps its copy
                unwritten = _write_tombstones(context, unwritten + stones)
    if refusals and not deleted:
        raise NodeError("; ".join(refusals.values()))
    finished = [study for study in plan.targets if study not in refusals]
    remains = [*refusals.values(), *_remains(context, finished, plan.subset)]
    if _write_tombstones(context, unwritten):
        remains.append(f"the file `{tombstones.FILE}` cannot be written, so backups keep it all")
    return DeleteReport(deleted.total(), sorted(deleted), remains)


def _delete_from(
    archive: Archive, study: ListedStudy, plan: DeletionPlan, caller: Caller
) -> tuple[int, list[str]]:
    """Returns how many instances went, and the tombstones.

    Files are read outside the transaction, which then checks that nothing has changed.
    """
    context, subset, uid = archive.context, plan.subset, study.study_instance_uid
    for _ in range(_ATTEMPTS):
        with context.database.read() as connection:
            # Of any patient: whose an instance counts as can change as others go.
            matching = originals(connection, uid, subset)
        shown = [each for each in matching if identity(each) in plan.targets[study]]
        targets = set(targets_among(context, shown, subset))
        with context.database.read() as connection:
            keepers = _served_afterwards(connection, uid, targets)
        if subset is not Subset.DAMAGED:
            _require_intact(context, keepers)
        with context.database.write(
            uid, *(each.sop_instance_uid for each in targets)
        ) as connection:
            is_unchanged = targets <= set(originals(connection, uid, subset))
            if not is_unchanged or keepers != _served_afterwards(connection, uid, targets):
                continue
            damaged = {each.path for each in matching if subset is Subset.DAMAGED}
            if not (in_the_way := packed_with(context, connection, uid, targets, damaged)):
                stones = unlist(context, connection, targets)
                if subset is not Subset.DAMAGED:  # what is sent again must still be corrected
                    stones += ledger.forget(context, connection, uid)
                details = {"patient": study.patient_id, "instances": len(targets), "only": subset}
                archive.audit.record("delete", caller, [uid], required=True, **details)
                return len(targets), stones
        evacuate(context, in_the_way)
    raise UnavailableError("it keeps changing; try again")


def _write_tombstones(context: ArchiveContext, stones: list[str]) -> list[str]:
    """Returns those that must wait: a full disk has room again once the files are gone."""
    with suppress(UnavailableError):
        if stones:
            tombstones.add(context.directory.root, stones)
        return []
    return stones


def _served_afterwards(
    connection: Connection, study_uid: str, targets: Collection[StoredInstance]
) -> set[StoredInstance]:
    """The other versions under the targets' UIDs that are served, or may come to be."""
    is_study = studies.c.study_instance_uid == study_uid
    in_study = select(instances.c.sop_instance_uid).select_from(hierarchy).where(is_study)
    shares_a_uid = instances.c.sop_instance_uid.in_(in_study.correlate(None))
    uids = {each.sop_instance_uid for each in targets}
    vacated = {each.sop_instance_uid for each in targets if each.served}
    return {
        each
        for each in lookup.stored(connection, shares_a_uid, IS_ORIGINAL)
        if each not in targets and each.sop_instance_uid in (uids if each.served else vacated)
    }


def _require_intact(context: ArchiveContext, keepers: Collection[StoredInstance]) -> None:
    """Or the last readable version of an image might be the one that goes."""
    checker = InstanceChecker(context, deep=True)
    for keeper in keepers:
        if damage := checker.damage_of(keeper):
            raise DamagedError(
                f"nothing of it was deleted, since {keeper.path} holds the version that "
                f"would be served instead, and is damaged: {damage}"
            )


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


def _remains(
    context: ArchiveContext, finished: list[ListedStudy], subset: Subset | None
) -> Iterator[str]:
    for name in context.remove_discarded():
        yield f"the file {name} cannot be removed; see `status`"
    with context.database.read() as connection:
        newcomers = sum(
            len(originals(connection, study.study_instance_uid, subset, study.patient_key))
            for study in finished
        )
        unreadable = select(files.c.path).where(files.c.kind == FileKind.UNREADABLE)
        suspects = connection.scalars(unreadable).all()
    if newcomers:
        yield f"{newcomers} more instances match now; run the command again"
    uids = [study.study_instance_uid.encode() for study in finished]
    for name in suspects if subset is None else ():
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
