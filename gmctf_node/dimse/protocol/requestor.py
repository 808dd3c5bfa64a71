"""Ask a peer for an association."""

import socket
from collections.abc import Sequence
from ssl import SSLContext
from typing import NamedTuple

from pynetdicom import build_context, build_role

from gmctf_node.dimse.adapter.association import BlockingAssociation
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.errors import LinkError, RejectedError
from gmctf_node.dimse.protocol.channel import Channel
from gmctf_node.dimse.protocol.status import Rejection
from gmctf_node.sockets import describe

# Explicit first: a sender that converts to implicit VR drops the VRs of private attributes.
LITTLE_ENDIAN = ("1.2.840.10008.1.2.1", "1.2.840.10008.1.2")
NO_SUCH_SYNTAX = "2.25.90227281031062274686620880656499353951"
CONNECT_SECONDS = 15
MAX_CONTEXTS = 128
_MAX_PDU_LENGTH = 2**20
_Tls = SSLContext | None


class Address(NamedTuple):
    ae_title: str
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.ae_title}@{host}:{self.port}"


class Proposal(NamedTuple):
    """`provider` asks for the SCP role: to receive by C-GET, or to report commitment."""

    sop_class_uid: str
    transfer_syntaxes: Sequence[str] = LITTLE_ENDIAN
    provider: bool = False


def associate(
    address: Address, proposals: Sequence[Proposal], title: str, timeout: float, tls: _Tls
) -> Channel:
    """If the peer accepts no context, the channel has none and the association has ended."""
    if not 1 <= len(proposals) <= MAX_CONTEXTS:
        raise ValueError(f"an association has 1 to {MAX_CONTEXTS} presentation contexts")
    try:
        tcp = socket.create_connection((address.host, address.port), min(timeout, CONNECT_SECONDS))
        connection = Connection(tcp, tcp.getpeername()[0], timeout)
    except (OSError, UnicodeError) as error:
        raise LinkError(f"cannot reach {address}: {describe(error)}") from None
    try:
        if tls:
            connection.start_tls(tls, address.host)
        association = BlockingAssociation(connection, "requestor", title, _MAX_PDU_LENGTH)
        _request(association, address.ae_title, proposals)
    except LinkError as error:
        connection.close()
        raise type(error)(f"{address}: {error}") from None
    return Channel(association)


def _request(association: BlockingAssociation, title: str, proposals: Sequence[Proposal]) -> None:
    association.acceptor.ae_title = title
    for index, (sop_class_uid, syntaxes, _) in enumerate(proposals):
        context = build_context(sop_class_uid, list(syntaxes))
        context.context_id = 2 * index + 1
        association.requestor.requested_contexts.append(context)
    used = {proposal.sop_class_uid for proposal in proposals if not proposal.provider}
    for provided in dict.fromkeys(each.sop_class_uid for each in proposals if each.provider):
        association.requestor.add_negotiation_item(build_role(provided, provided in used, True))
    association.request()
    if association.is_rejected and (answer := association.acceptor.primitive):
        cause = answer.result_source, answer.diagnostic
        name = next((each.name for each in Rejection if each.value[1:] == cause), "NO_REASON_GIVEN")
        raise RejectedError(f"the association was rejected: {name.replace('_', ' ').lower()}")
