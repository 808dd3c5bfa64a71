"""Leases keep two packers off one study. They only save work: the switch checks for itself."""

import contextlib
import os
import secrets
import socket
import threading
from collections.abc import Collection
from typing import Self

from sqlalchemy import or_, select, update

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import studies
from gmctf_node.archive.model import MICROSECONDS, now

_MOST_SKEW = 600 * MICROSECONDS  # between the clocks and settings of two machines
_OWNERS_IN_THIS_PROCESS: set[str] = set()


class Leases:
    """While the context is open, the leases taken through it are renewed."""

    def __init__(self, database: Database, seconds: float) -> None:
        self._database, self._seconds = database, seconds
        self._owner = f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(4)}"
        self._held: set[int] = set()
        self._closing = threading.Event()
        self._heartbeat = threading.Thread(target=self._renew, daemon=True)

    def claim(self, study_ids: Collection[int]) -> int | None:
        """Lease one of these studies that nobody else is working on."""
        among = studies.c.id.in_(study_ids)
        with self._database.write() as connection:
            owners = connection.scalars(select(studies.c.lease_owner).where(among).distinct())
            is_free = or_(
                studies.c.lease_owner.is_(None),
                # One that ends far ahead was taken before the clock stepped back.
                ~studies.c.lease_until.between(now(), self._expiry() + _MOST_SKEW),
                studies.c.lease_owner.in_([owner for owner in owners if owner and _is_dead(owner)]),
            )
            first = select(studies.c.id).where(among, is_free).order_by(studies.c.id).limit(1)
            # key_share: stores that add to the study meanwhile need not wait for this lock.
            study_id: int | None = connection.scalar(
                first.with_for_update(skip_locked=True, key_share=True)
            )
            if study_id is not None:
                lease = {"lease_owner": self._owner, "lease_until": self._expiry()}
                connection.execute(update(studies).where(studies.c.id == study_id).values(lease))
                self._held.add(study_id)
        return study_id

    def release(self, study_id: int) -> None:
        self._held.discard(study_id)
        self._update(study_id, lease_owner=None, lease_until=None)

    def __enter__(self) -> Self:
        _OWNERS_IN_THIS_PROCESS.add(self._owner)
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._heartbeat.join()
        _OWNERS_IN_THIS_PROCESS.remove(self._owner)

    def _renew(self) -> None:
        while not self._closing.wait(self._seconds / 3):
            for study_id in list(self._held):
                self._update(study_id, lease_until=self._expiry())

    def _update(self, study_id: int, **values: int | None) -> None:
        mine = update(studies).where(studies.c.id == study_id, studies.c.lease_owner == self._owner)
        # If the database is away the lease expires, which is all that is needed.
        with contextlib.suppress(UnavailableError), self._database.write() as connection:
            connection.execute(mine.values(values))

    def _expiry(self) -> int:
        return now() + int(self._seconds * MICROSECONDS)


def _is_dead(owner: str) -> bool:
    """After a crash on this machine there is no need to wait for the lease to run out."""
    host, pid, _ = owner.rsplit(" ", 2)
    if host != socket.gethostname():
        return False
    if int(pid) == os.getpid():  # a release that failed, or a container's earlier life
        return owner not in _OWNERS_IN_THIS_PROCESS
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass
    return False
