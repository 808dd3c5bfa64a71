"""The other archive that `fetch` or `pull` calls, over a link that may break."""

import logging
import re
import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from gmctf_node.dimse.client import Address, Client, Proposal, connect
from gmctf_node.dimse.errors import LinkError, ProtocolError
from gmctf_node.errors import NodeError
from gmctf_node.sockets import describe

logger = logging.getLogger(__name__)

T = TypeVar("T")
RECONNECT_SECONDS = (0, 1, 2, 4, 8, 15)  # before each attempt, counted from the last progress
_TITLE = re.compile(r"[ -\[\]-~]{1,16}")  # PS3.5 table 6.2-1
_ADDRESS = re.compile(
    r"(.+)@(?:\[([0-9A-Za-z:.%]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):(\d{1,5})"
)


@dataclass
class Server:
    """Opens associations with another archive, and counts what comes over them."""

    address: Address
    calling_title: str = "GMCTF_FETCH"
    tls: ssl.SSLContext | None = None
    timeout: float = 60
    associations: int = 0
    reconnections: int = 0
    bytes_received: int = 0

    @contextmanager
    def client(self, proposals: Sequence[Proposal]) -> Iterator[Client]:
        client = connect(
            self.address,
            proposals,
            calling_title=self.calling_title,
            timeout=self.timeout,
            tls=self.tls,
        )
        self.associations += 1
        try:
            with client:
                yield client
        finally:
            self.bytes_received += client.channel.connection.bytes_received

    def despite_breaks(self, work: Callable[[], T], gained: Callable[[], tuple[int, ...]]) -> T:
        """Start `work` again after a broken link, for as long as what it has `gained` grows."""
        pauses, most = iter(RECONNECT_SECONDS), gained()
        while True:
            try:
                return work()
            except LinkError as error:
                if isinstance(error, ProtocolError) or not self.associations:
                    raise
                if gained() > most:
                    pauses, most = iter(RECONNECT_SECONDS), gained()
                if (pause := next(pauses, None)) is None:
                    raise LinkError(f"{error}; run the command again to resume") from None
                logger.warning("%s; connecting again in %g s", error, pause)
                time.sleep(pause)
                self.reconnections += 1


def parse_address(text: str) -> Address:
    match = _ADDRESS.fullmatch(text)
    if not (match and 0 < int(match[4]) < 2**16):
        raise NodeError(f"expected AE@HOST:PORT, such as GMCTF@archive:11112, and got {text!r}")
    return Address(parse_title(match[1]), match[2] or match[3], int(match[4]))


def parse_title(text: str) -> str:
    if not _TITLE.fullmatch(text.strip()):
        raise NodeError(f"an AE title has 1 to 16 ASCII characters and no backslash: {text!r}")
    return text.strip()


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    """Checks the server's name, and trusts `ca` or else the system's authorities."""
    if key and not certificate:
        raise NodeError("--key needs --certificate")
    loading = ca
    try:
        context = ssl.create_default_context(cafile=ca)
        if loading := certificate:
            context.load_cert_chain(loading, key)
    except OSError as error:
        raise NodeError(f"cannot load {loading} for TLS: {describe(error)}") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    return context
