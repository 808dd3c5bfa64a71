"""Work off the outbox: packs to peers that take them, and ordinary instances to all others."""

import threading
import time

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.index.outbox import FORWARD
from gmctf_node.dimse.peers import Peers
from gmctf_node.remote.forward.route import Route
from gmctf_node.settings import Settings

_STOP_SECONDS = 1


class Forwarder:
    """Call `attend` about once a second between `start` and `stop`."""

    def __init__(self, settings: Settings, archive: Archive) -> None:
        self._settings, self._archive = settings, archive
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._routes: dict[str, Route] = {}

    def start(self) -> None:
        self.reload(self._settings)

    def reload(self, settings: Settings) -> None:
        """Take the peers and certificates anew. After a NodeError the old ones still hold."""
        peers = Peers(settings)
        with self._lock:
            self._peers = peers
            for route in self._routes.values():
                route.reload(peers)

    def attend(self) -> None:
        """Record what was sent, renew claims, and start on what is due. Never waits for a peer."""
        for route in self._all_routes():
            route.save()
        for title in self._archive.outbox.peers_due(FORWARD):
            with self._lock:
                if self._stopping.is_set():
                    return
                if title not in self._routes:
                    self._routes[title] = Route(title, self._archive, self._peers, self._stopping)
                self._routes[title].wake()

    def stop(self, timeout: float) -> None:
        """At once: what was under way stays in the outbox and goes after the next start."""
        self._stopping.set()
        deadline = time.monotonic() + min(timeout, _STOP_SECONDS)
        routes = self._all_routes()
        for route in routes:
            route.interrupt()
        for route in routes:
            route.join(max(0, deadline - time.monotonic()))

    def _all_routes(self) -> list[Route]:
        with self._lock:
            return list(self._routes.values())
