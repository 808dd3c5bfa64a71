"""Storage Commitment Push Model as SCP (PS3.4 annex J).

A request is durable before it is acknowledged. The outbox holds the question and never the
answer: each attempt to report reads the instances again.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import ArchiveError, UnavailableError
from gmctf_node.archive.model import Caller, Custody
from gmctf_node.dimse.client import Proposal
from gmctf_node.dimse.errors import DimseError, LinkError, StatusError
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import Command, Operation
from gmctf_node.dimse.protocol.identifier import (
    MAX_IDENTIFIER_BYTES,
    Identifier,
    Values,
    encode_identifier,
)
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import AcceptedAssociation, Call
from gmctf_node.dimse.sop_classes import COMMITMENT, COMMITMENT_INSTANCE

OUTBOX_KIND = "commitment"
QUIET_SECONDS = 0.5  # a requester that wants a new association releases well within this
MAX_UNREPORTED_INSTANCES = 200_000  # on one association
FAILURE_REASONS = {Custody.DAMAGED: 0x0110, Custody.UNKNOWN: 0x0112, Custody.OTHER_CLASS: 0x0119}
_REQUEST_COMMITMENT = 1
_ALL_COMMITTED, _FAILURES_EXIST = 1, 2
_MANY_REFERENCES = 500

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Transaction:
    uid: str
    references: list[tuple[str, str]]  # SOP class and instance

    def payload(self) -> dict[str, Any]:
        return {"version": 1, "transaction_uid": self.uid, "references": self.references}

    @classmethod
    def from_payload(cls, payload: dict[str, Any]) -> "Transaction":
        return cls(payload["transaction_uid"], [(c, i) for c, i in payload["references"]])

    def report(self, custody: list[Custody], ae_title: str) -> tuple[Command, Values]:
        committed: list[Values] = []
        failed: list[Values] = []
        for (sop_class, instance), state in zip(self.references, custody, strict=True):
            item = {"ReferencedSOPClassUID": sop_class, "ReferencedSOPInstanceUID": instance}
            if state is Custody.INTACT:
                committed.append(item)
            else:
                failed.append({**item, "FailureReason": str(FAILURE_REASONS[state])})
        command = Command(
            operation=Operation.N_EVENT_REPORT,
            sop_class_uid=COMMITMENT,
            sop_instance_uid=COMMITMENT_INSTANCE,
            event_type=_FAILURES_EXIST if failed else _ALL_COMMITTED,
        )
        information: Values = {
            "TransactionUID": self.uid,
            "RetrieveAETitle": ae_title,
            **({"ReferencedSOPSequence": committed} if committed else {}),
            **({"FailedSOPSequence": failed} if failed else {}),
        }
        return command, information


@dataclass
class _Open:
    transaction: Transaction
    context: Context
    delivery_id: int | None  # None: the requester has no listed port
    report: Command | None = None


class Commitments:
    """The requests of one association, reported on it for as long as the requester stays."""

    def __init__(self, association: AcceptedAssociation) -> None:
        self._outbox = association.archive.outbox
        self._association = association
        self._open: deque[_Open] = deque()

    def request(self, call: Call) -> None:
        identifier = call.identifier(MAX_IDENTIFIER_BYTES)
        if call.request.action_type != _REQUEST_COMMITMENT:
            raise StatusError(Status.NO_SUCH_ACTION, "the only Action Type ID is 1")
        if call.request.requested_instance_uid != COMMITMENT_INSTANCE:
            raise StatusError(Status.NO_SUCH_INSTANCE, f"the instance is {COMMITMENT_INSTANCE}")
        transaction = _transaction(identifier)
        unreported = [transaction, *(each.transaction for each in self._open)]
        if sum(len(each.references) for each in unreported) > MAX_UNREPORTED_INSTANCES:
            raise StatusError(Status.RESOURCE_LIMITATION, "too many reports are outstanding")
        delivery_id = None
        title = self._association.calling_title
        if self._association.peers.destination(title):
            head_start = self._association.settings.timeout_seconds
            delivery_id = self._outbox.add(OUTBOX_KIND, title, transaction.payload(), head_start)
        self._open.append(_Open(transaction, call.context, delivery_id))
        call.respond(call.request.response(Status.SUCCESS))

    def report_while_quiet(self) -> None:
        """Call between requests. Sends the next report, unless the peer has something to say."""
        self._collect_answer()
        channel = self._association.channel
        if not self._open or self._open[0].report or channel.has_input(QUIET_SECONDS):
            return
        first = self._open[0]
        try:
            custody = self._association.session.check(
                first.transaction.references, channel.has_input
            )
        except ArchiveError as error:
            self._hand_over(self._open.popleft(), str(error))
            return
        if custody is not None:
            first.report, information = first.transaction.report(
                custody, self._association.called_title
            )
            data_set = encode_identifier(first.context, information)
            self._association.request(first.context, first.report, [data_set])

    def close(self) -> None:
        self._collect_answer()
        while self._open:
            self._hand_over(self._open.popleft(), "the association ended first")

    def _collect_answer(self) -> None:
        report = self._open[0].report if self._open else None
        if report and (answer := self._association.take_response(report)):
            first = self._open.popleft()
            if answer.has_failed:
                self._hand_over(first, f"it was refused with status {answer.status:04X}")
            else:
                self._finish(first)

    def _hand_over(self, request: _Open, cause: str) -> None:
        """Make the report due now on a new association."""
        if request.delivery_id is None:
            log.warning(
                "%s: commitment %r is not reported: %s. List the peer with a port to have it "
                "reported on a new association",
                *(self._association, request.transaction.uid, cause),
            )
            return
        with suppress(UnavailableError):  # then it falls due by itself
            self._outbox.postpone([request.delivery_id], 0)

    def _finish(self, request: _Open) -> None:
        log.info("%s: reported commitment %r", self._association, request.transaction.uid)
        if request.delivery_id is not None:
            with suppress(UnavailableError):  # then it is reported a second time
                self._outbox.finish([request.delivery_id])


def deliver_reports(archive: Archive, peers: Peers, stopping: Callable[[], bool]) -> int:
    """Send each report that is due on an association of its own. Returns how many arrived."""
    delivered = 0
    unreachable: dict[str, str] = {}  # a dead peer costs the others one timeout, not one a report
    while not stopping() and (due := archive.outbox.claim(OUTBOX_KIND, 1)):
        delivery = due[0]
        if delivery.peer in unreachable:
            archive.outbox.retry([delivery.id], unreachable[delivery.peer])
            continue
        transaction = Transaction.from_payload(delivery.payload)
        try:
            _deliver(archive, peers, delivery.peer, transaction, stopping)
        except (DimseError, ArchiveError) as error:
            cause = f"status {error.status:04X}" if isinstance(error, StatusError) else str(error)
            log.warning(
                "%s: commitment %r is not reported yet: %s", delivery.peer, transaction.uid, cause
            )
            archive.outbox.retry([delivery.id], cause)
            if isinstance(error, LinkError):
                unreachable[delivery.peer] = cause
        else:
            log.info("%s: reported commitment %r", delivery.peer, transaction.uid)
            archive.outbox.finish([delivery.id])
            delivered += 1
    return delivered


def _deliver(
    archive: Archive, peers: Peers, title: str, transaction: Transaction, stop: Callable[[], bool]
) -> None:
    peer = peers.destination(title)
    if peer is None:
        raise DimseError(f"{title} is no longer a listed peer with a port")
    proposals = [Proposal(COMMITMENT, provider=True)]
    if len(transaction.references) > _MANY_REFERENCES:
        with peers.connect(peer, proposals):
            pass  # do not decode a whole study at each retry for a scanner that is switched off
    session = archive.session(Caller(title, peer.host, "dicom"))
    custody = session.check(transaction.references, stop)
    if custody is None:
        raise DimseError("the node is stopping")
    with peers.connect(peer, proposals) as client:
        client.report_event(*transaction.report(custody, peers.settings.dicom.ae_title))


def _transaction(identifier: Identifier) -> Transaction:
    uid = identifier.text("TransactionUID")
    references = [
        (item.text("ReferencedSOPClassUID"), item.text("ReferencedSOPInstanceUID"))
        for item in identifier.items("ReferencedSOPSequence")
    ]
    if not references:
        raise StatusError(Status.INVALID_ARGUMENT, "Referenced SOP Sequence is missing or empty")
    for text in (uid, *(text for reference in references for text in reference)):
        if not (0 < len(text) <= 64 and text.isascii() and text.isprintable()):
            raise StatusError(Status.INVALID_ARGUMENT, "a UID is missing or malformed")
    return Transaction(uid, references)
