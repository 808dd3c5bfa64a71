"""A TCP or TLS connection with a timeout on every wait."""

import socket
import ssl
import time
from contextlib import suppress

from gmctf_node.dimse.errors import LinkError
from gmctf_node.sockets import describe

_READ_SIZE = 256 * 1024
_LINGER_SECONDS = 1
_QUICK_ACK: int | None = getattr(socket, "TCP_QUICKACK", None)


class Connection:
    """`timeout` bounds each silence; `deadline`, while set, bounds all reading together.

    The byte counters count what passes the socket, before TLS adds its records.
    """

    def __init__(self, tcp: socket.socket, address: str, timeout: float) -> None:
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self.address, self.timeout = tcp, address, timeout
        self.deadline: float | None = None
        self.bytes_received = self.bytes_sent = 0
        self.closed = False
        self._buffer = self._input = memoryview(b"")  # a bare connect costs no memory
        self._output: list[bytes] = []

    def start_deadline(self) -> None:
        """The ARTIM timer of PS3.8 9.1.5."""
        self.deadline = time.monotonic() + self.timeout

    def start_tls(self, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """Shake hands: as the client if `server_name` is given, else as the server."""
        try:
            self.socket = secured = context.wrap_socket(
                self.socket,
                server_side=server_name is None,
                server_hostname=server_name,
                do_handshake_on_connect=False,
            )
            self._set_timeout(self.timeout)
            secured.do_handshake()
        except OSError as error:
            is_plain = getattr(error, "reason", None) == "WRONG_VERSION_NUMBER"
            cause = "the peer does not speak TLS" if is_plain else describe(error)
            raise LinkError(f"the TLS handshake failed: {cause}") from None

    def read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            data += self.read_some(size - len(data))
        return bytes(data)

    def read_some(self, limit: int) -> memoryview:
        """Up to `limit` bytes, as soon as there is one. They are valid until the next read."""
        if not self.wait(self.timeout):
            raise LinkError(f"timed out after {self.timeout:g} s waiting for the peer")
        piece, self._input = self._input[:limit], self._input[limit:]
        return piece

    def wait(self, seconds: float) -> bool:
        """Whether there is something to read within `seconds`."""
        self.flush()
        if self._input:
            return True
        if self.deadline is not None:
            seconds = min(seconds, self.deadline - time.monotonic())
            if seconds <= 0:
                return False
        self._buffer = self._buffer or memoryview(bytearray(_READ_SIZE))
        try:
            if _QUICK_ACK is not None:
                # A peer with Nagle's algorithm on would wait 40 ms for a delayed ACK in each
                # message. Linux drops this option whenever it likes, so set it each time.
                self.socket.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
            self._set_timeout(seconds)
            count = self.socket.recv_into(self._buffer)
        except (TimeoutError, BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return False
        except OSError as error:
            raise LinkError(f"the connection broke: {describe(error)}") from None
        if not count:
            raise LinkError("the peer closed the connection")
        self._input = self._buffer[:count]
        self.bytes_received += count
        return True

    def queue(self, data: bytes) -> None:
        self._output.append(data)

    def flush(self) -> None:
        """Block until the kernel has taken what is queued: a slow peer slows the sender down."""
        if not self._output:
            return
        rest = memoryview(b"".join(self._output))
        self._output.clear()
        try:
            self._set_timeout(self.timeout)
            while rest:
                count = self.socket.send(rest)
                self.bytes_sent += count
                rest = rest[count:]
        except TimeoutError:
            self.close()  # in the middle of a PDU nothing more can be said
            raise LinkError(f"the peer has taken no data for {self.timeout:g} s") from None
        except OSError as error:
            raise LinkError(f"the connection broke: {describe(error)}") from None

    def close(self) -> None:
        """What is queued is sent first, if that is still possible."""
        self.closed = True
        if self._output:
            self.timeout = _LINGER_SECONDS
            self.start_deadline()
            with suppress(LinkError):
                self.flush()
                self._shut_down(socket.SHUT_WR)
                # Closing with input unread resets the connection, which can wipe out the last PDU.
                while self.wait(_LINGER_SECONDS):
                    self._input = memoryview(b"")
        self._buffer = self._input = memoryview(b"")
        self.socket.close()

    def interrupt(self, *, writing_too: bool = False) -> None:
        """From another thread: make the owner's waiting end in a LinkError."""
        self._shut_down(socket.SHUT_RDWR if writing_too else socket.SHUT_RD)

    def _shut_down(self, how: int) -> None:
        with suppress(OSError):
            socket.socket.shutdown(self.socket, how)  # SSLSocket's own would go on in the clear

    def _set_timeout(self, seconds: float) -> None:
        if self.socket.gettimeout() != seconds:
            self.socket.settimeout(seconds)
