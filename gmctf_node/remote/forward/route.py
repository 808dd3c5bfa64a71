"""Forwarding to one peer, on a thread of its own so that it can hold up no other."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Caller, StoredInstance
from gmctf_node.dimse.client import SENDING_PACKS, Client
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.errors import LinkError, log_bug
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.services.receivers import DestinationLostError, propose
from gmctf_node.dimse.services.sub_operations import SubOperations
from gmctf_node.errors import NodeError
from gmctf_node.remote.forward import claim as claims
from gmctf_node.remote.forward.claim import Claim
from gmctf_node.remote.forward.recipient import Recipient
from gmctf_node.settings import Right
from transfer_syntax.uids import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAXES

logger = logging.getLogger(__name__)

BATCH_SIZE = 1000
PACK_WAIT_SECONDS = 300  # beyond `recompress.quiet_seconds`
PAUSE_SECONDS = (1, 2, 5, 15, 60)  # for a peer that takes nothing; the last one repeats for ever
# Only for a peer that takes these is it worth waiting until an instance is packed.
_NEW_PACKS = PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAXES[max(PACK_TRANSFER_SYNTAXES)]


class Route:
    def __init__(
        self, title: str, archive: Archive, peers: Peers, stopping: threading.Event
    ) -> None:
        self._title, self._archive, self._stopping = title, archive, stopping
        self._thread: threading.Thread | None = None
        self._claim: Claim | None = None
        self._connection: Connection | None = None
        self._breaks: Counter[str] = Counter()
        self.reload(peers)

    def reload(self, peers: Peers) -> None:
        """Forget what was learnt of the peer. A batch under way ends at its next association."""
        self._peers = peers
        self._takes_new_packs = False
        self._last_error, self._setbacks, self._paused_until = "", 0, 0.0

    def wake(self) -> None:
        is_busy = self._thread is not None and self._thread.is_alive()
        if not is_busy and time.monotonic() >= self._paused_until:
            self._thread = threading.Thread(target=self._run, name="forwarding", daemon=True)
            self._thread.start()

    def save(self) -> None:
        if claim := self._claim:
            claim.save()

    def interrupt(self) -> None:
        if connection := self._connection:
            connection.interrupt(writing_too=True)

    def join(self, seconds: float) -> None:
        """A thread that is still connecting is left behind; its claim is given back for it."""
        if self._thread:
            self._thread.join(seconds)
        if claim := self._claim:
            with suppress(NodeError):
                claim.end()

    def _run(self) -> None:
        try:
            while not self._stopping.is_set() and self._forward_batch():
                self._last_error, self._setbacks = "", 0
        except NodeError as error:
            self._pause(str(error))
        except Exception as error:
            self._pause(log_bug(f"forwarding to {self._title}", error))

    def _pause(self, error: str) -> None:
        if error != self._last_error and not self._stopping.is_set():
            logger.warning("%s: forwarding is held up: %s", self._title, error)
        pause = PAUSE_SECONDS[min(self._setbacks, len(PAUSE_SECONDS) - 1)]
        self._last_error, self._setbacks = error, self._setbacks + 1
        self._paused_until = time.monotonic() + pause

    def _forward_batch(self) -> bool:
        """False if nothing is due. Raises what concerns the peer rather than an instance."""
        outbox, quiet = self._archive.outbox, self._archive.settings.recompress.quiet_seconds
        pack_wait = quiet + PACK_WAIT_SECONDS if self._takes_new_packs else None
        due = outbox.claim_files(self._title, BATCH_SIZE, claims.LEASE_SECONDS, pack_wait)
        if not due:
            return False
        self._claim = claim = Claim(outbox, due, self._stopping)
        problem = ""
        try:
            self._send(claim)
        except NodeError as error:
            problem = "" if self._stopping.is_set() else str(error)
            raise
        finally:
            self._claim = None  # first: if the database fails now, the lease must run out
            claim.end(problem)
            if claim.delivered_count:
                logger.info("%s: forwarded %d instances", self._title, claim.delivered_count)
        return True

    def _send(self, claim: Claim) -> None:
        peers = self._peers
        settings = peers.settings.dicom
        session = self._archive.session(Caller(settings.ae_title, "", "forwarding"))
        with session.retrieve(claim.instances, self._title) as reader:
            work = SubOperations(reader, claim.instances, claim, settings)
            while work.waiting and peers is self._peers and not self._stopping.is_set():
                client, kinds = self._connect(peers, work.waiting)
                try:
                    with client:
                        was_expected = self._takes_new_packs
                        self._takes_new_packs = client.takes_packs and _NEW_PACKS in client.contexts
                        if self._takes_new_packs and not was_expected:
                            return  # claim again, this time leaving what is yet to be packed
                        work.send_to(Recipient(client, kinds, self._breaks))
                except DestinationLostError:
                    continue
                except LinkError as error:
                    # Only what was under way is put off: it may be what the peer chokes on.
                    lost = [each for each in claim.undecided() if each not in work.waiting]
                    if lost and not self._stopping.is_set():
                        claim.failed(lost, str(error))

    def _connect(
        self, peers: Peers, waiting: Iterable[StoredInstance]
    ) -> tuple[Client, set[tuple[str, str]]]:
        peer = peers.destination(self._title)
        if peer is None:
            raise NodeError(f"{self._title} is no longer a listed peer with a port")
        if Right.PREVIEWS in peer.rights and Right.RETRIEVE not in peer.rights:
            raise NodeError(f"{self._title} may be sent previews only")
        proposals, kinds = propose(waiting)
        client = peers.connect(peer, proposals + [p for p in SENDING_PACKS if p not in proposals])
        self._connection = client.channel.connection
        if self._stopping.is_set():
            client.channel.abort()
            raise NodeError("the node is stopping")
        return client, kinds
