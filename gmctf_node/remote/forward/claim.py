"""A batch taken from the outbox, and what has become of each instance in it."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Sequence

from gmctf_node.archive.index.outbox import Delivery, Outbox
from gmctf_node.archive.model import StoredInstance

logger = logging.getLogger(__name__)

LEASE_SECONDS = 30  # how long the batch of a node that was killed waits
_MOST_LOGGED_CAUSES = 10


class Claim:
    """The sender reports here without waiting for the database; `save` catches that up."""

    def __init__(
        self, outbox: Outbox, deliveries: Sequence[Delivery], stopping: threading.Event
    ) -> None:
        self._outbox, self._stopping = outbox, stopping
        self._peer = deliveries[0].peer
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._renewed_at = time.monotonic()
        self._open = {delivery.instance_id: delivery.id for delivery in deliveries}
        self._delivered: list[int] = []
        self._failed: defaultdict[str, list[int]] = defaultdict(list)
        self._causes: set[str] = set()
        self.instances = outbox.instances(deliveries)
        self.delivered_count = 0

    def is_cancelled(self) -> bool:
        return self._stopping.is_set()

    def delivered(self, instances: Sequence[StoredInstance], *, warning: bool) -> None:
        with self._lock:
            self._delivered += self._decide(instances)
            self.delivered_count += len(instances)

    def failed(self, instances: Sequence[StoredInstance], cause: str) -> None:
        with self._lock:
            self._failed[cause] += self._decide(instances)
        if cause not in self._causes and len(self._causes) < _MOST_LOGGED_CAUSES:
            self._causes.add(cause)
            uid = instances[0].sop_instance_uid
            logger.warning("%s: %r is not forwarded yet: %s", self._peer, uid, cause)

    def undecided(self) -> list[StoredInstance]:
        return [instance for instance in self.instances if instance.id in self._open]

    def save(self) -> None:
        """Also renews the claim. If this fails, the lease runs out and instances go twice."""
        with self._saving:
            still_open = self._save_outcomes()
            if still_open and time.monotonic() - self._renewed_at > LEASE_SECONDS / 3:
                self._renewed_at = time.monotonic()
                self._outbox.postpone(still_open, LEASE_SECONDS)

    def end(self, error: str = "") -> None:
        """Save, and make what is still undecided due again."""
        with self._saving:
            still_open = self._save_outcomes()
            with self._lock:
                self._open.clear()
            if still_open and error:
                self._outbox.give_back(still_open, error)
            elif still_open:
                self._outbox.postpone(still_open, 0)

    def _decide(self, instances: Sequence[StoredInstance]) -> list[int]:
        """The IDs of their deliveries; none once the claim has ended."""
        return [self._open.pop(each.id) for each in instances if each.id in self._open]

    def _save_outcomes(self) -> list[int]:
        with self._lock:
            delivered, self._delivered = self._delivered, []
            failed, self._failed = self._failed, defaultdict(list)
            still_open = list(self._open.values())
        if delivered:
            self._outbox.finish(delivered)
        for cause, ids in failed.items():
            self._outbox.retry(ids, cause)
        return still_open
