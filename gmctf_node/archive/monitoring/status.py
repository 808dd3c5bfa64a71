"""What the archive holds, what is waiting, and what needs an admin."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import Connection, distinct, func, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.catalog import IS_ORIGINAL, IS_PREVIEW
from gmctf_node.archive.index.schema import files, hierarchy, instances, outbox, studies
from gmctf_node.archive.model import MICROSECONDS, FileKind, now

MAX_PROBLEMS_OF_A_KIND = 200


class ProblemKind(StrEnum):
    DISK_FULL = "disk-full"
    DAMAGED = "damaged"
    UNREADABLE = "unreadable"
    UNREMOVABLE = "unremovable"
    PACK_FAILED = "pack-failed"
    CONFLICT = "conflict"
    SHARED_STUDY_UID = "shared-study-uid"
    UNDELIVERED = "undelivered"


@dataclass(frozen=True)
class Problem:
    kind: ProblemKind
    detail: str
    study_instance_uid: str = ""
    count: int = 1  # of instances, files, patients or deliveries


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
    problems: list[Problem]

    @property
    def ratio(self) -> float:
        return self.received_bytes / self.stored_bytes if self.stored_bytes else 1.0


def read_status(context: ArchiveContext) -> Status:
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
            oldest_waiting_seconds=(now() - oldest) / MICROSECONDS if oldest else 0,
            queued=connection.execute(select(func.count()).select_from(outbox)).scalar_one(),
            received_bytes=int(received or 0),
            stored_bytes=int(stored or 0),
            free_bytes=context.directory.free_bytes(),
            problems=[
                *_disk_problems(context),
                *_file_problems(connection),
                *_identity_problems(connection),
                *_delivery_problems(connection),
            ],
        )


def _disk_problems(context: ArchiveContext) -> Iterator[Problem]:
    try:
        context.require_space()
    except UnavailableError as error:
        yield Problem(ProblemKind.DISK_FULL, str(error))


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


def _identity_problems(connection: Connection) -> Iterator[Problem]:
    uid = studies.c.study_instance_uid
    aside = select(uid, func.count(), func.min(instances.c.sop_instance_uid)).select_from(hierarchy)
    aside = aside.where(~instances.c.served, IS_ORIGINAL).group_by(uid)
    for study, count, example in connection.execute(aside.limit(MAX_PROBLEMS_OF_A_KIND)):
        detail = f"kept aside, as other content is served under the same UID, such as {example}"
        yield Problem(ProblemKind.CONFLICT, detail, study, count)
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
