"""Ask a peer for an association. Needs only the standard library, so a command starts quickly."""

import socket
import ssl
from collections.abc import Sequence
from typing import NamedTuple

from gmctf_node.dimse.errors import LinkError
from gmctf_node.dimse.protocol import negotiation
from gmctf_node.dimse.protocol.channel import Channel, accepted_contexts
from gmctf_node.dimse.protocol.connection import Connection, Pdu
from gmctf_node.dimse.protocol.negotiation import MAX_CONTEXTS, ContextItem, Negotiation, Roles
from gmctf_node.sockets import describe

# Explicit first: a sender that converts to implicit VR drops the VRs of private attributes.
LITTLE_ENDIAN = ("1.2.840.10008.1.2.1", "1.2.840.10008.1.2")
__all__ = [
    "CALLING_TITLE",
    "LITTLE_ENDIAN",
    "MAX_CONTEXTS",
    "NO_SUCH_SYNTAX",
    "Address",
    "Proposal",
    "associate",
]
CALLING_TITLE = "GMCTF_CLIENT"
CONNECT_SECONDS = 15
_MAX_PDU_LENGTH = 2**20
NO_SUCH_SYNTAX = "2.25.90227281031062274686620880656499353951"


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
    address: Address,
    proposals: Sequence[Proposal],
    *,
    calling_title: str = CALLING_TITLE,
    timeout: float = 60,
    tls: ssl.SSLContext | None = None,
) -> Channel:
    """Open an association, or raise a LinkError that names the peer and the cause."""
    request = _request(address, proposals, calling_title)
    try:
        tcp = socket.create_connection((address.host, address.port), min(timeout, CONNECT_SECONDS))
        connection = Connection(tcp, timeout)
    except (OSError, UnicodeError) as error:
        raise LinkError(f"cannot reach {address}: {describe(error)}") from None
    try:
        if tls:
            connection.start_tls(tls, address.host)
        connection.write(negotiation.encode(Pdu.ASSOCIATE_RQ, request))
        acceptance = negotiation.read_negotiation(connection, Pdu.ASSOCIATE_AC)
    except LinkError as error:
        connection.close()
        raise type(error)(f"{address}: {error}") from None
    contexts = accepted_contexts(request, acceptance)
    return Channel(connection, contexts, _MAX_PDU_LENGTH, acceptance)


def _request(address: Address, proposals: Sequence[Proposal], calling_title: str) -> Negotiation:
    if not 1 <= len(proposals) <= MAX_CONTEXTS:
        raise ValueError(f"an association has 1 to {MAX_CONTEXTS} presentation contexts")
    request = Negotiation(address.ae_title, calling_title, _MAX_PDU_LENGTH)
    used = {proposal.sop_class_uid for proposal in proposals if not proposal.provider}
    for index, (sop_class_uid, syntaxes, provider) in enumerate(proposals):
        request.contexts.append(ContextItem(2 * index + 1, sop_class_uid, tuple(syntaxes)))
        if provider:
            request.roles[sop_class_uid] = Roles(user=sop_class_uid in used, provider=True)
    return request
