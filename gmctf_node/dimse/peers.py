"""The listed peers: who may call with which rights, and how the node calls them."""

import ipaddress
import socket
import ssl
from collections.abc import Sequence

from gmctf_node.dimse import client
from gmctf_node.settings import Peer, Right, Settings
from gmctf_node.tls import client_context

ALL_RIGHTS = frozenset(Right)


class Peers:
    """Reads the certificates once, and raises NodeError if they are unusable."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._tls: ssl.SSLContext | None = None
        if any(peer.tls for peer in settings.peers):
            self._tls = client_context(settings.dicom.tls)

    def rights_of(self, ae_title: str, address: str) -> frozenset[Right] | None:
        """None unless a peer is listed with both this title and this address."""
        granted = [
            peer.rights
            for peer in self.settings.peers
            if peer.ae_title == ae_title and _is_at(address, peer.host)
        ]
        return frozenset().union(*granted) if granted else None

    def destination(self, ae_title: str) -> Peer | None:
        """The listed peer that the node can call under this title."""
        peers = self.settings.peers
        return next((peer for peer in peers if peer.ae_title == ae_title and peer.port), None)

    def connect(
        self, peer: Peer, proposals: Sequence[client.Proposal], calling_title: str = ""
    ) -> client.Client:
        assert peer.port is not None
        return client.connect(
            client.Address(peer.ae_title, peer.host, peer.port),
            proposals,
            calling_title=calling_title or self.settings.dicom.ae_title,
            timeout=self.settings.dicom.timeout_seconds,
            tls=self._tls if peer.tls else None,
        )


def plain_address(address: str) -> str:
    """One spelling for each address, also for IPv4 as a dual-stack socket reports it."""
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return str(getattr(parsed, "ipv4_mapped", None) or parsed)


def _is_at(address: str, host: str) -> bool:
    """A name is looked up each time, since names move. One that does not resolve matches none."""
    if "/" in host:
        subnet = ipaddress.ip_network(host)
        is_mapped = getattr(subnet.network_address, "ipv4_mapped", None) and ":" not in address
        return ipaddress.ip_address(f"::ffff:{address}" if is_mapped else address) in subnet
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return False
    return any(plain_address(str(each[0])) == address for *_, each in found)
