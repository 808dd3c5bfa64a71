"""Rebuild the index from the files, in the database that the settings name."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Connection, bindparam, func, insert, select

from gmctf_node.archive import startup
from gmctf_node.archive.checking.verification import Damage, list_damage
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import (
    IS_ORIGINAL,
    files,
    hierarchy,
    instances,
    outbox,
    studies,
)
from gmctf_node.archive.ingest import recovery
from gmctf_node.archive.maintenance import staging
from gmctf_node.archive.maintenance.backup import backup
from gmctf_node.archive.model import Caller
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.archive.storage.directory import (
    INDEX,
    PACKS,
    POSTGRESQL_MARK,
    SPOOL,
    make_directory,
    sync_directory,
    writing,
)
from gmctf_node.archive.storage.lock import occupy
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress, unwatched
from gmctf_node.settings import Settings

logger = logging.getLogger(__name__)

_SAMPLE = 1000
_IDENTITY = instances.c.sop_instance_uid, instances.c.received_digest
_ID_OF = select(instances.c.id).where(
    instances.c.sop_instance_uid == bindparam("uid"),
    instances.c.received_digest == bindparam("digest"),
)


@dataclass
class ReindexReport:
    studies: int = 0
    instances: int = 0
    deliveries: int | None = None  # kept from the outbox; None if no old index could be read
    lost: dict[str, int] = field(default_factory=dict)  # instances in no file now, by study
    damaged: list[Damage] = field(default_factory=list)


def reindex(
    settings: Settings,
    workers: WorkerPool,
    caller: Caller,
    *,
    previous_url: str | None = None,
    take_over: bool = False,
    progress: Progress = unwatched,
) -> ReindexReport:
    """`previous_url` names a PostgreSQL database that is being left, for its outbox.

    With `take_over`, a database that is the index of another folder is replaced too.
    """
    root = settings.data_dir
    url = settings.storage.database_url and settings.storage.database_url.get_secret_value()
    with writing(), _alone_in(root), ExitStack() as stack:
        target = stack.enter_context(closing(Database(root / INDEX, url))) if url else None
        previous = _previous_index(stack, root, previous_url, target)
        if target:
            target.migrate()  # a wrong URL must show now, not after hours of reading
            if not take_over:
                _refuse_anothers_database(target, root)
        if previous:
            _finish_removals(ArchiveContext(settings, previous, workers))
        staged = stack.enter_context(staging.staged_index(root))
        report = _rebuild(ArchiveContext(settings, staged, workers), previous, progress)
        if previous:
            previous.close()
        _install(staged, root, target)
    audit = AuditLog(settings.log.audit_file)
    audit.record("reindex", caller, report.lost, lost=sum(report.lost.values()))
    return report


@contextmanager
def _alone_in(root: Path) -> Iterator[None]:
    if not any((root / name).exists() for name in (PACKS, SPOOL, INDEX, POSTGRESQL_MARK)):
        raise NodeError(f"there is no archive in {root}; check data_dir, and what is mounted there")
    startup.refuse_root_in_anothers_directory(root)
    with occupy(root, alone=True):
        for folder in (PACKS, SPOOL):
            make_directory(root / folder)
        yield


def _previous_index(
    stack: ExitStack, root: Path, url: str | None, target: Database | None
) -> Database | None:
    if url or (root / INDEX).exists():
        previous = stack.enter_context(closing(Database(root / INDEX, url)))
        if url and previous.revision() is None:
            raise NodeError("the database that --from names holds no index")
        return previous
    return target if target and target.revision() else None


def _refuse_anothers_database(target: Database, root: Path) -> None:
    """A live archive's URL may still be in the settings when data_dir is pointed elsewhere."""
    if startup.is_paired(target, root):
        return
    with target.read() as connection:
        paths = connection.scalars(select(files.c.path).order_by(files.c.id).limit(_SAMPLE)).all()
    is_backup = (root / backup.MARKER).exists()
    if paths and (is_backup or not any((root / path).exists() for path in paths)):
        raise NodeError(
            f"the database is the index of another folder than {root}; "
            "name an empty one, or replace its contents with --take-over"
        )


@contextmanager
def _if_readable() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a corrupt index may hold any value and any schema
        cause = error if isinstance(error, NodeError) else type(error).__name__
        logger.debug("the old index cannot be read: %s", cause)


def _finish_removals(old: ArchiveContext) -> None:
    """Or a deletion that was cut short would be undone.

    A corrupt index may remove nothing. Nor may another folder's: what that has packed since may
    be all that a restored backup holds.
    """
    with _if_readable():
        old.database.migrate()
        if not (old.database.is_sqlite or startup.is_paired(old.database, old.directory.root)):
            return
        if old.database.is_sqlite:
            with old.database.read() as connection:
                if connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar() != "ok":
                    return
        old.remove_discarded()
        ledger.reconcile(old)  # the old index may hold the only copy of a correction


def _rebuild(
    context: ArchiveContext, previous: Database | None, progress: Progress
) -> ReindexReport:
    recovery.recover(context, forward=False, progress=progress)
    report = ReindexReport(damaged=list_damage(context))
    if previous:
        with _if_readable(), previous.read() as old, context.database.read() as new:
            report.lost = _lost(old, new)
        deliveries = None
        with _if_readable(), previous.read() as old, context.database.read() as new:
            deliveries = list(_deliveries(old, new))
        if deliveries:
            with context.database.write() as connection:
                connection.execute(insert(outbox), deliveries)
        report.deliveries = None if deliveries is None else len(deliveries)
    counts = select(func.count(studies.c.id.distinct()), func.count()).select_from(hierarchy)
    with context.database.read() as connection:
        report.studies, report.instances = connection.execute(counts.where(IS_ORIGINAL)).one()
    return report


def _lost(old: Connection, new: Connection) -> dict[str, int]:
    holders = select(files.c.path).where(files.c.id.in_(select(instances.c.file_id)))
    held_in = select(studies.c.study_instance_uid, *_IDENTITY).select_from(hierarchy.join(files))
    lost: Counter[str] = Counter()
    for path in set(old.scalars(holders)).difference(new.scalars(holders)):
        rows = old.execute(held_in.where(files.c.path == path, IS_ORIGINAL))
        lost.update(study for study, *identity in rows if _id_of(new, *identity) is None)
    return dict(sorted(lost.items()))


def _deliveries(old: Connection, new: Connection) -> Iterator[dict[str, object]]:
    queued = select(outbox, *_IDENTITY).select_from(outbox.outerjoin(instances))
    for row in old.execute(queued.order_by(outbox.c.id)).mappings():
        delivery = {column.name: row[column] for column in outbox.c if column is not outbox.c.id}
        if delivery["instance_id"] is not None:
            delivery["instance_id"] = _id_of(new, *(row[column] for column in _IDENTITY))
            if delivery["instance_id"] is None:
                continue
        yield delivery


def _id_of(connection: Connection, uid: str, received_digest: str) -> int | None:
    found: int | None = connection.scalar(_ID_OF, {"uid": uid, "digest": received_digest})
    return found


def _install(staged: Database, root: Path, postgresql: Database | None) -> None:
    if postgresql:
        staging.install_in_postgresql(staged, postgresql)
        startup.pair(postgresql, root)
        staging.remove_sqlite(root / INDEX)  # it would go stale, and outlive deletions
    else:
        staging.install_as_sqlite(staged, root)
        (root / POSTGRESQL_MARK).unlink(missing_ok=True)
    sync_directory(root)
