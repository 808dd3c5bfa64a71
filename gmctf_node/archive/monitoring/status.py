"""What the archive holds, what is waiting, and what needs an admin."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations, groupby, islice
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection, and_, distinct, func, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.schema import (
    IS_MISLABELLED,
    IS_ORIGINAL,
    IS_PREVIEW,
    files,
    headers,
    hierarchy,
    instances,
    outbox,
    studies,
)
from gmctf_node.archive.model import MICROSECONDS, FileKind, now
from gmctf_node.archive.monitoring.names import clearly_differ

MAX_PROBLEMS_OF_A_KIND = 200
NOT_EXAMINED = "not examined yet; run `recompress --repack`"
_MOST_NAMES = 20  # compared for one patient
_MOST_DIFFERENCES = 3  # shown for one study


class ProblemKind(StrEnum):
    DISK_FULL = "disk-full"
    INCOMPLETE_INDEX = "incomplete-index"
    DAMAGED = "damaged"
    UNREADABLE = "unreadable"
    UNREMOVABLE = "unremovable"
    PACK_FAILED = "pack-failed"
    CONFLICT = "conflict"
    SHARED_STUDY_UID = "shared-study-uid"
    NAMES_DIFFER = "names-differ"
    MISLABELLED = "mislabelled"
    UNDELIVERED = "undelivered"


@dataclass(frozen=True)
class Problem:
    kind: ProblemKind
    detail: str
    study_instance_uid: str = ""
    count: int = 1  # of instances, files, patients or deliveries


@dataclass(frozen=True)
class KeptWhole:
    """The instances that were not packed for one reason."""

    reason: str
    instances: int
    bytes: int


@dataclass(frozen=True)
class Status:
    patients: int
    studies: int
    instances: int
    previews: int
    packs: int
    waiting: int  # instances in the spool
    oldest_waiting_seconds: float
    queued: int  # deliveries in the outbox
    received_bytes: int
    stored_bytes: int
    free_bytes: int
    kept_whole: list[KeptWhole]  # the most bytes first
    problems: list[Problem]

    @property
    def ratio(self) -> float:
        return self.received_bytes / self.stored_bytes if self.stored_bytes else 1.0


class _NameInUse(NamedTuple):
    issuer: str
    name: str
    study_uid: str


def read_status(context: ArchiveContext) -> Status:
    problems = list(_obstacles(context))
    with context.database.read() as connection:
        distinct_counts = (func.count(distinct(studies.c.patient_key)), func.count())
        patients, study_count = connection.execute(
            select(*distinct_counts).where(~studies.c.preview)
        ).one()
        originals, previews, received = connection.execute(
            select(
                func.count().filter(IS_ORIGINAL),
                func.count().filter(IS_PREVIEW, instances.c.served),
                func.sum(instances.c.size),
            )
        ).one()
        is_waiting = files.c.kind == FileKind.SPOOL
        packs, waiting, oldest, stored = connection.execute(
            select(
                func.count().filter(files.c.kind == FileKind.PACK),
                func.count().filter(is_waiting),
                func.min(files.c.received_at).filter(is_waiting),
                func.sum(files.c.size).filter(files.c.kind != FileKind.DISCARDED),
            )
        ).one()
        return Status(
            patients=patients,
            studies=study_count,
            instances=originals,
            previews=previews,
            packs=packs,
            waiting=waiting,
            oldest_waiting_seconds=max(0, now() - oldest) / MICROSECONDS if oldest else 0,
            queued=connection.execute(select(func.count()).select_from(outbox)).scalar_one(),
            received_bytes=int(received or 0),
            stored_bytes=int(stored or 0),
            free_bytes=context.directory.free_bytes(),
            kept_whole=_kept_whole(connection),
            problems=[
                *problems,
                *_file_problems(connection),
                *_unreadable_corrections(context, connection),
                *_conflicts(connection),
                *_shared_study_uids(connection),
                *islice(_differing_names(connection), MAX_PROBLEMS_OF_A_KIND),
                *_mislabelled(connection),
                *_delivery_problems(connection),
            ],
        )


def _kept_whole(connection: Connection) -> list[KeptWhole]:
    size = func.sum(files.c.size)
    reasons = select(files.c.kept_whole, func.count(), size).where(files.c.kind == FileKind.WHOLE)
    rows = connection.execute(reasons.group_by(files.c.kept_whole).order_by(size.desc()))
    return [KeptWhole(reason or NOT_EXAMINED, count, int(size)) for reason, count, size in rows]


def _obstacles(context: ArchiveContext) -> Iterator[Problem]:
    for kind, require in (
        (ProblemKind.DISK_FULL, context.require_space),
        (ProblemKind.INCOMPLETE_INDEX, context.require_complete_index),
    ):
        try:
            require()
        except UnavailableError as error:
            yield Problem(kind, str(error))


def _file_problems(connection: Connection) -> Iterator[Problem]:
    uid = studies.c.study_instance_uid
    of_originals = select(uid, func.count()).select_from(hierarchy).join(files).where(IS_ORIGINAL)
    for kind, cause, names in (
        (ProblemKind.DAMAGED, files.c.damage, (files.c.path, files.c.damage)),
        (ProblemKind.PACK_FAILED, files.c.failure, (files.c.failure,)),
    ):
        affected = select(files.c.id).where(cause.is_not(None)).correlate(None)
        rows = of_originals.add_columns(*names).where(instances.c.file_id.in_(affected))
        rows = rows.group_by(uid, *names).limit(MAX_PROBLEMS_OF_A_KIND)
        for study, count, *words in connection.execute(rows):
            yield Problem(kind, ": ".join(words), study, count)
    for kind, file_kind, cause in (
        (ProblemKind.UNREADABLE, FileKind.UNREADABLE, files.c.damage),
        (ProblemKind.UNREMOVABLE, FileKind.DISCARDED, files.c.failure),
    ):
        strays = select(files.c.path, cause).where(files.c.kind == file_kind, cause.is_not(None))
        for path, words in connection.execute(strays.limit(MAX_PROBLEMS_OF_A_KIND)):
            yield Problem(kind, f"{path}: {words}")


def _unreadable_corrections(context: ArchiveContext, connection: Connection) -> Iterator[Problem]:
    for path in ledger.unreadable(context, connection):
        yield Problem(
            ProblemKind.UNREADABLE, f"{path}: this correction cannot be read, and is not applied"
        )


def _conflicts(connection: Connection) -> Iterator[Problem]:
    uid, is_aside = studies.c.study_instance_uid, (~instances.c.served, IS_ORIGINAL)
    aside = select(uid, func.count(), func.min(instances.c.sop_instance_uid)).select_from(hierarchy)
    aside = aside.where(*is_aside).group_by(uid).limit(MAX_PROBLEMS_OF_A_KIND)
    version = instances.alias()
    rivals = hierarchy.join(version, version.c.sop_instance_uid == instances.c.sop_instance_uid)
    noted = select(version.c.differences).select_from(rivals)
    noted = noted.where(*is_aside, version.c.differences.is_not(None)).group_by(
        version.c.differences
    )
    noted = noted.order_by(func.count().desc(), version.c.differences).limit(_MOST_DIFFERENCES)
    for study, count, example in connection.execute(aside).all():
        detail = f"kept aside, as other content is served under the same UID, such as {example}"
        if differences := connection.scalars(noted.where(uid == study)).all():
            detail += f"; they differ in {', or in '.join(differences)}"
        yield Problem(ProblemKind.CONFLICT, detail, study, count)


def _differing_names(connection: Connection) -> Iterator[Problem]:
    patient_id, name, uid = (
        studies.c.patient_id,
        headers.c.served_name,
        studies.c.study_instance_uid,
    )
    its_study = headers.c.study_instance_uid == uid, headers.c.patient_key == studies.c.patient_key
    named = select(patient_id).join_from(headers, studies, and_(*its_study))
    named = named.where(~studies.c.preview, patient_id != "", name != "").group_by(patient_id)
    suspects = named.having(func.min(name) != func.max(name)).correlate(None)
    issuer = studies.c.issuer_of_patient_id
    uses = named.add_columns(issuer, name, func.min(uid)).where(patient_id.in_(suspects))
    uses = uses.group_by(issuer, name).order_by(patient_id, func.min(headers.c.id))
    for shared_id, rows in groupby(connection.execute(uses).all(), itemgetter(0)):
        some = [_NameInUse(*row[1:]) for row in islice(rows, _MOST_NAMES)]
        for first, second in combinations(some, 2):
            is_one_issuer = len({first.issuer, second.issuer} - {""}) < 2
            if is_one_issuer and clearly_differ(first.name, second.name):
                detail = (
                    f"Patient ID {shared_id} is {second.name} here, "
                    f"and {first.name} in study {first.study_uid}"
                )
                yield Problem(ProblemKind.NAMES_DIFFER, detail, second.study_uid, len(some))
                break


def _mislabelled(connection: Connection) -> Iterator[Problem]:
    uid = studies.c.study_instance_uid
    found = select(uid, func.count(), func.min(instances.c.mislabelled)).select_from(hierarchy)
    found = found.where(IS_MISLABELLED).group_by(uid).limit(MAX_PROBLEMS_OF_A_KIND)
    for study, count, cause in connection.execute(found):
        detail = f"kept as received, and mended on the way out: {cause}"
        yield Problem(ProblemKind.MISLABELLED, detail, study, count)


def _shared_study_uids(connection: Connection) -> Iterator[Problem]:
    uid = studies.c.study_instance_uid
    shared = select(uid, func.count()).where(~studies.c.preview).group_by(uid)
    shared = shared.having(func.count() > 1).limit(MAX_PROBLEMS_OF_A_KIND)
    for study, count in connection.execute(shared):
        detail = "this study UID was sent under more than one patient"
        yield Problem(ProblemKind.SHARED_STUDY_UID, detail, study, count)


def _delivery_problems(connection: Connection) -> Iterator[Problem]:
    names = outbox.c.kind, outbox.c.peer, outbox.c.error
    failing = select(*names, func.count()).where(outbox.c.error.is_not(None)).group_by(*names)
    for kind, peer, error, count in connection.execute(failing.limit(MAX_PROBLEMS_OF_A_KIND)):
        yield Problem(ProblemKind.UNDELIVERED, f"{kind} to {peer}: {error}", count=count)
