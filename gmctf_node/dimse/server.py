"""The DICOM listener: a thread that accepts, and one for each connection."""

import logging
import selectors
import socket
import threading
import time

from gmctf_node.archive.archive import Archive
from gmctf_node.dimse.acceptor import Acceptor, Configuration
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.peers import ALL_RIGHTS, Peers, plain_address
from gmctf_node.dimse.services.commitment import deliver_reports
from gmctf_node.settings import Right, Settings
from gmctf_node.settings.values import is_loopback
from gmctf_node.sockets import listen
from gmctf_node.tls import server_context

MAX_NEGOTIATING = 256  # connections without an association; a newer one pushes the oldest out
_ACCEPT_PAUSE_SECONDS = 0.1
_ABORT_SECONDS = 1

log = logging.getLogger(__name__)


class DicomServer:
    """Serves `archive` under its AE titles, from `start` until `stop`."""

    configuration: Configuration
    port: int

    def __init__(self, settings: Settings, archive: Archive) -> None:
        self.archive, self._settings = archive, settings
        self._serves_anyone = False
        self._lock = threading.Lock()
        self._threads: dict[Acceptor, threading.Thread] = {}
        self._negotiating: dict[Acceptor, None] = {}  # oldest first
        self._associated: set[Acceptor] = set()
        self._stopping = threading.Event()
        self._listening: tuple[threading.Thread, socket.socket] | None = None

    def start(self) -> None:
        """Raises NodeError for a port that cannot be had or an unusable certificate."""
        self.reload(self._settings)
        listener = listen(self._settings.dicom.host, self._settings.dicom.port, "dicom")
        address, self.port = listener.getsockname()[:2]
        self._serves_anyone = is_loopback(plain_address(address))
        if not (self._serves_anyone or self._settings.peers):
            log.warning("listening on %s with no [[peers]]: every caller is rejected", address)
        alarm, bell = socket.socketpair()
        thread = threading.Thread(
            target=self._accept, args=(listener, alarm), name="dicom-listener", daemon=True
        )
        self._listening = thread, bell
        thread.start()

    def reload(self, settings: Settings) -> None:
        """Take all but the host and port anew. After a NodeError the old settings still hold."""
        tls = settings.dicom.tls
        self.configuration = Configuration(Peers(settings), server_context(tls) if tls else None)

    def stop(self, timeout: float) -> None:
        """Stop accepting, give the stores in flight `timeout` seconds, and abort all else."""
        deadline = time.monotonic() + timeout
        self._stopping.set()
        if self._listening:
            thread, bell = self._listening
            bell.close()
            thread.join()
        with self._lock:
            threads = dict(self._threads)
        for acceptor in threads:
            acceptor.stop()
        _join(threads, deadline)
        for acceptor in threads:
            acceptor.connection.interrupt(writing_too=True)
        _join(threads, time.monotonic() + _ABORT_SECONDS)

    @property
    def associations(self) -> int:
        with self._lock:
            return self._count_associations()

    def deliver_commitment_reports(self) -> int:
        """Send the reports that are due, and return how many arrived. Blocks meanwhile."""
        return deliver_reports(self.archive, self.configuration.peers, self._stopping.is_set)

    def rights_of(self, ae_title: str, address: str) -> frozenset[Right] | None:
        """None for a caller that is not served at all."""
        listed = self.configuration.peers.rights_of(ae_title, address)
        return ALL_RIGHTS if listed is None and self._serves_anyone else listed

    def take_slot(self, acceptor: Acceptor) -> bool:
        with self._lock:
            if self._count_associations() >= self.configuration.peers.settings.limits.associations:
                return False
            self._negotiating.pop(acceptor, None)
            self._associated.add(acceptor)
            return True

    def _count_associations(self) -> int:
        return sum(not acceptor.connection.closed for acceptor in self._associated)

    def _accept(self, listener: socket.socket, alarm: socket.socket) -> None:
        with listener, alarm, selectors.DefaultSelector() as selector:
            selector.register(listener, selectors.EVENT_READ)
            selector.register(alarm, selectors.EVENT_READ)
            while not self._stopping.is_set():
                try:
                    selector.select()
                    self._begin(*listener.accept())
                except (BlockingIOError, ConnectionError):
                    continue
                except (OSError, RuntimeError) as error:  # out of file descriptors or threads
                    log.error("cannot accept a connection: %s", error)
                    self._stopping.wait(_ACCEPT_PAUSE_SECONDS)

    def _begin(self, tcp: socket.socket, address: tuple[str, int]) -> None:
        timeout = self.configuration.peers.settings.dicom.timeout_seconds
        acceptor = Acceptor(self, Connection(tcp, plain_address(address[0]), timeout))
        thread = threading.Thread(target=self._run, args=(acceptor,), name="dicom", daemon=True)
        with self._lock:
            if len(self._negotiating) >= MAX_NEGOTIATING:
                oldest = next(iter(self._negotiating))
                del self._negotiating[oldest]
                oldest.connection.interrupt(writing_too=True)
            thread.start()
            self._threads[acceptor] = thread
            self._negotiating[acceptor] = None

    def _run(self, acceptor: Acceptor) -> None:
        try:
            acceptor.run()
        finally:
            with self._lock:
                del self._threads[acceptor]
                self._negotiating.pop(acceptor, None)
                self._associated.discard(acceptor)


def _join(threads: dict[Acceptor, threading.Thread], deadline: float) -> None:
    for thread in threads.values():
        thread.join(max(0, deadline - time.monotonic()))
