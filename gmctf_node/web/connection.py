"""What uvicorn lacks: an end to clients that stall, and a way to break off a response."""

import asyncio
import contextlib
import socket
import struct

from starlette.types import Scope
from uvicorn.protocols.http.h11_impl import H11Protocol

STALL_SECONDS = 60.0
MAX_CONNECTIONS = 1024  # the DICOM side needs descriptors too
_LINGER_NOT = struct.pack("ii", 1, 0)


class Connection(H11Protocol):
    """One client's socket. Each request finds it as `connection` in its `state`."""

    login_proof = b""
    _patience: asyncio.TimerHandle | None = None

    def reset(self) -> None:
        """To an HTTP/1.0 client or proxy, an orderly close would mean "that was all"."""
        if (sock := self.transport.get_extra_info("socket")) is not None:
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER_NOT)
        self.transport.abort()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.access_log = False  # queries name patients; uvicorn would log to any handler it finds
        self.app_state = {"connection": self}
        self._wait_for_client()
        if len(self.connections) > MAX_CONNECTIONS:
            self.reset()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._patience:
            self._patience.cancel()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._wait_for_client()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._wait_for_client()

    def _wait_for_client(self) -> None:
        if self._patience:
            self._patience.cancel()
        self._patience = self.loop.call_later(STALL_SECONDS, self._end_if_stalled)

    def _end_if_stalled(self) -> None:
        if self.cycle is None or self.cycle.response_complete or self.flow.write_paused:
            self.reset()


def address_of(scope: Scope) -> str:
    return str(scope["client"][0]).removeprefix("::ffff:") if scope["client"] else ""
