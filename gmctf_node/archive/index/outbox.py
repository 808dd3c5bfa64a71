"""A durable queue of what must still reach a peer: commitment reports and forwarded instances."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from sqlalchemy import Connection, case, delete, func, insert, or_, select, update

from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import files, instances, outbox
from gmctf_node.archive.model import MICROSECONDS, FileKind, StoredInstance, now

FORWARD = "forward"
LEASE_SECONDS = 120
RETRY_SECONDS = (1, 2, 5, 15, 60, 300)  # the last one repeats for ever
CLOCK_TOLERANCE_SECONDS = 60  # the clocks of several nodes may differ by this much


@dataclass(frozen=True)
class Delivery:
    id: int
    peer: str
    payload: dict[str, Any]
    attempts: int
    instance_id: int | None
    created_at: int


_DELIVERIES = select(*(outbox.c[name] for name in Delivery.__dataclass_fields__))
_WITH_FILES = outbox.join(instances).join(files)


def enqueue(
    connection: Connection,
    kind: str,
    peer: str,
    *,
    payload: dict[str, Any] | None = None,
    instance_id: int | None = None,
    delay_seconds: float = 0,
) -> int:
    statement = insert(outbox).values(
        kind=kind,
        peer=peer,
        payload=payload or {},
        instance_id=instance_id,
        created_at=now(),
        attempts=0,
        **_due_in(delay_seconds),
    )
    return int(connection.execute(statement.returning(outbox.c.id)).scalar_one())


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, kind: str, peer: str, payload: dict[str, Any], delay_seconds: float = 0) -> int:
        with self._database.write() as connection:
            return enqueue(connection, kind, peer, payload=payload, delay_seconds=delay_seconds)

    def claim(self, kind: str, limit: int, peer: str | None = None) -> list[Delivery]:
        """Take the oldest that are due. They fall due again if the claimant dies or stalls."""
        due = _DELIVERIES.where(outbox.c.kind == kind, _is_due())
        if peer is not None:
            due = due.where(outbox.c.peer == peer)
        with self._database.read() as connection:  # idle polls must not queue behind stores
            if connection.execute(due.limit(1)).first() is None:
                return []
        with self._database.write() as connection:
            oldest = due.order_by(outbox.c.id).limit(limit).with_for_update(skip_locked=True)
            claimed = [Delivery(*row) for row in connection.execute(oldest)]
            _lease(connection, claimed, LEASE_SECONDS)
        return claimed

    def peers_due(self, kind: str) -> list[str]:
        due = select(outbox.c.peer).where(outbox.c.kind == kind, _is_due())
        with self._database.read() as connection:
            return list(connection.scalars(due.distinct()))

    def claim_files(
        self, peer: str, limit: int, lease_seconds: float, pack_wait_seconds: float | None = None
    ) -> list[Delivery]:
        """Take about `limit` instances to forward, and never a part of what one file holds.

        With `pack_wait_seconds`, those that are yet to be packed stay behind for that long.
        What has failed least goes first, so that refused instances cannot starve new ones.
        """
        for_peer = outbox.c.kind == FORWARD, outbox.c.peer == peer
        due = select(files.c.id).select_from(_WITH_FILES).where(*for_peer, _is_due())
        if pack_wait_seconds is not None:
            due = due.where(
                or_(
                    files.c.kind != FileKind.SPOOL,
                    files.c.failure.is_not(None),
                    outbox.c.created_at <= _after(-pack_wait_seconds),
                    outbox.c.created_at > _after(CLOCK_TOLERANCE_SECONDS),
                )
            )
        with self._database.read() as connection:
            if connection.execute(due.limit(1)).first() is None:
                return []
        with self._database.write(f"{FORWARD} to {peer}") as connection:
            first = connection.scalars(due.order_by(outbox.c.attempts, outbox.c.id).limit(limit))
            file_ids = _leading_files(connection, list(dict.fromkeys(first)), limit)
            in_files = _DELIVERIES.select_from(_WITH_FILES).where(files.c.id.in_(file_ids))
            claimed = [Delivery(*row) for row in connection.execute(in_files.where(*for_peer))]
            _lease(connection, claimed, lease_seconds)
        return claimed

    def instances(self, deliveries: Collection[Delivery]) -> list[StoredInstance]:
        """What these deliveries are to forward, in the best order for reading."""
        wanted = instances.c.id.in_([delivery.instance_id for delivery in deliveries])
        with self._database.read() as connection:
            return lookup.stored(connection, wanted)

    def finish(self, ids: Collection[int]) -> None:
        with self._database.write() as connection:
            connection.execute(delete(outbox).where(outbox.c.id.in_(ids)))

    def postpone(self, ids: Collection[int], seconds: float) -> None:
        """Put off without counting a failure; this also renews a claim."""
        self._update(ids, **_due_in(seconds))

    def give_back(self, ids: Collection[int], error: str) -> None:
        """End a claim that came to nothing through no fault of these deliveries."""
        self._update(ids, **_due_in(0), error=error)

    def retry(self, ids: Collection[int], error: str) -> None:
        *growing, longest = map(_after, RETRY_SECONDS)
        due_at = case(dict(enumerate(growing)), value=outbox.c.attempts, else_=longest)
        attempts = outbox.c.attempts + 1
        self._update(ids, due_at=due_at, scheduled_at=now(), attempts=attempts, error=error)

    def _update(self, ids: Collection[int], **values: Any) -> None:
        with self._database.write() as connection:
            connection.execute(update(outbox).where(outbox.c.id.in_(ids)).values(values))


def _leading_files(connection: Connection, file_ids: list[int], limit: int) -> list[int]:
    """As many as it takes to hold `limit` instances."""
    counts = select(instances.c.file_id, func.count()).where(instances.c.file_id.in_(file_ids))
    sizes = dict(connection.execute(counts.group_by(instances.c.file_id)).all())
    before = accumulate((sizes.get(file_id, 0) for file_id in file_ids), initial=0)
    return [file_id for file_id, taken in zip(file_ids, before, strict=False) if taken < limit]


def _lease(connection: Connection, deliveries: list[Delivery], seconds: float) -> None:
    lease = update(outbox).values(_due_in(seconds))
    connection.execute(lease.where(outbox.c.id.in_([each.id for each in deliveries])))


def _is_due() -> Condition:
    """Also what seems to have been scheduled in the future: the clock was set back since."""
    scheduled_at = func.coalesce(outbox.c.scheduled_at, outbox.c.created_at)
    return or_(outbox.c.due_at <= now(), scheduled_at > _after(CLOCK_TOLERANCE_SECONDS))


def _due_in(seconds: float) -> dict[str, int]:
    return {"due_at": _after(seconds), "scheduled_at": now()}


def _after(seconds: float) -> int:
    return now() + int(seconds * MICROSECONDS)
