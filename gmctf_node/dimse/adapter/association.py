"""pynetdicom's Association without its two threads, which poll every millisecond."""

from collections import deque
from collections.abc import Callable

from pydicom import config
from pynetdicom import AE, _config, evt
from pynetdicom.association import Association
from pynetdicom.dimse import DIMSEServiceProvider
from pynetdicom.pdu_primitives import A_ASSOCIATE, P_DATA
from pynetdicom.transport import AddressInformation

from gmctf_node.dimse.adapter.provider import BlockingProvider
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.errors import LinkError, ReleasedError
from transfer_syntax.uids import IMPLEMENTATION_CLASS_UID, IMPLEMENTATION_VERSION_NAME

_SERVICE_USER, _SERVICE_PROVIDER = 0, 2  # who aborts, PS3.8 table 9-26
# Checking each UID several times over takes a good part of a negotiation, and can only warn.
config.settings.reading_validation_mode = config.IGNORE
_config.VALIDATORS["UI"] = lambda uid: (0 < len(uid) <= 64, "must have 1 to 64 characters")


class _Fragments(DIMSEServiceProvider):
    """Hands on each fragment as it comes, where pynetdicom would gather and parse a message."""

    def __init__(self, association: Association) -> None:
        super().__init__(association)
        self.unread: deque[tuple[int, bytes]] = deque()

    def receive_primitive(self, primitive: P_DATA) -> None:
        self.unread.extend(primitive.presentation_data_value_list)


class BlockingAssociation(Association):
    """An association that works only when its owner calls, and on the owner's thread.

    Begin with `accept` or `request`, and end with `release` or `close`.
    """

    dul: BlockingProvider
    dimse: _Fragments

    def __init__(self, connection: Connection, mode: str, title: str, max_pdu: int) -> None:
        entity = AE(title)
        entity.implementation_class_uid = IMPLEMENTATION_CLASS_UID
        super().__init__(entity, mode)
        self.connection = connection
        self.dul, self.dimse = BlockingProvider(self, connection, max_pdu), _Fragments(self)
        sides = self.acceptor, self.requestor
        own, self.peer = sides if self.is_acceptor else reversed(sides)
        own.ae_title, own.maximum_length = title, max_pdu
        own.implementation_version_name = IMPLEMENTATION_VERSION_NAME
        self.peer.address_info = AddressInformation(connection.address, 0)
        for event in (evt.EVT_PDU_RECV, evt.EVT_PDU_SENT):  # these describe every PDU for the log
            for handler, _ in list(self.get_handlers(event)):  # type: ignore[misc]
                self.unbind(event, handler)

    def accept(self, on_request: Callable[["BlockingAssociation"], None]) -> None:
        """Await the request. `on_request` sets the supported contexts, or rejects and raises."""
        failures = []

        def requested(_event: evt.Event) -> None:
            try:
                on_request(self)
            except Exception as error:  # pynetdicom would swallow it, and accept
                failures.append(error)
                self.is_aborted = not self.is_rejected

        self.bind(evt.EVT_REQUESTED, requested)
        self.bind(evt.EVT_ACSE_SENT, self._refuse_malformed_contexts)
        self.run_reactor()
        if failures:
            raise failures[0]
        self.connection.flush()

    def send_fragment(self, context_id: int, fragment: bytes) -> None:
        """One P-DATA-TF. It leaves when the connection is flushed or read."""
        primitive = P_DATA()
        primitive.presentation_data_value_list.append((context_id, fragment))
        self.dul.send_pdu(primitive)

    def next_fragment(self) -> tuple[int, bytes]:
        """The context ID, and the fragment behind its control header (PS3.8 E.2)."""
        while not self.dimse.unread:
            self.dul.read_pdu()
            if self.acse.is_release_requested():
                self.acse.send_release(is_response=True)
                self.is_released = True
                evt.trigger(self, evt.EVT_RELEASED, {})
                self.kill()
                raise ReleasedError("the peer released the association")
        return self.dimse.unread.popleft()

    def has_input(self, seconds: float) -> bool:
        return bool(self.dimse.unread) or self.connection.wait(seconds)

    def release(self) -> None:
        """End in good order. All was said by now, so a peer that just hangs up does no harm."""
        self.dimse.unread = deque(maxlen=0)
        self.connection.start_deadline()
        try:
            self.acse.negotiate_release()
        except LinkError:
            self.close()

    def close(self, *, protocol_error: bool = False) -> None:
        """Abort unless the association has ended, and let go of the connection."""
        if self.dul.is_associated:
            self.acse.send_abort(_SERVICE_PROVIDER if protocol_error else _SERVICE_USER)
            evt.trigger(self, evt.EVT_ABORTED, {})
        self.kill()

    def kill(self) -> None:
        self.is_established = False
        self.dul.close()

    def _run_reactor(self) -> None:
        """Nothing to run: the owner asks for each fragment."""

    def _refuse_malformed_contexts(self, event: evt.Event) -> None:
        """ACSE never saw them, but each proposal needs an answer (PS3.8 7.1.1.14)."""
        answer = event.primitive  # type: ignore[attr-defined]
        if isinstance(answer, A_ASSOCIATE) and answer.result == 0:
            self.rejected_contexts.extend(self.dul.request.malformed)
            results = answer.presentation_context_definition_results_list
            results += self.dul.request.malformed
            results.sort(key=lambda context: context.context_id or 0)
