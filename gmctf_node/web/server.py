"""The HTTP listener: uvicorn's event loop in one thread, and a pool for all that blocks."""

import asyncio
import contextlib
import logging
import socket
import ssl
import threading
from typing import Any

import anyio.to_thread
import uvicorn

from gmctf_node.archive.archive import Archive
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings
from gmctf_node.settings.values import is_loopback
from gmctf_node.sockets import listen
from gmctf_node.tls import server_context
from gmctf_node.web.app import build_app
from gmctf_node.web.connection import Connection
from gmctf_node.web.guard import Guard
from gmctf_node.web.monitoring import Checks

logger = logging.getLogger(__name__)

_ABORT_SECONDS = 2
_KEEP_ALIVE_SECONDS = 30
_LONGEST_REQUEST_HEAD = 2**17  # a query may list a thousand UIDs


class _ReplaceableContext(ssl.SSLContext):
    """asyncio keeps one context for good; this hands each new connection to the current one."""

    current: ssl.SSLContext

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*arguments, **options)


class WebServer:
    """Serves `archive` from `start` until `stop`."""

    port: int

    def __init__(self, settings: Settings, archive: Archive, checks: Checks | None = None) -> None:
        """`checks` are what /health tries beside the index and the disk."""
        self._settings = settings
        app = build_app(archive, checks or {})
        self._guard = Guard(app, settings.http, settings.limits.associations)
        self._tls = _ReplaceableContext(ssl.PROTOCOL_TLS_SERVER) if settings.http.tls else None
        self._running: tuple[threading.Thread, uvicorn.Server] | None = None

    def start(self) -> None:
        """Raises NodeError for a port that cannot be had or an unusable certificate."""
        http = self._settings.http
        self.reload(self._settings)
        server = uvicorn.Server(self._configuration())
        listener = listen(http.host, http.port, "http")
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
        self.port = listener.getsockname()[1]
        if not (is_loopback(http.host) or http.tls):
            logger.warning("without [http.tls], passwords and images cross the network in clear")
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(
            target=self._run, args=(server, listener), name="http-listener", daemon=True
        )
        self._running = thread, server
        thread.start()

    def reload(self, settings: Settings) -> None:
        """Take users, sites and certificates anew. After a NodeError the old ones hold."""
        http, host = settings.http, self._settings.http.host
        if not (http.users or is_loopback(host)):
            raise NodeError(f"http: still listening on {host}, which needs [http.users]")
        if (http.tls is None) != (self._tls is None):
            raise NodeError("http.tls: turning TLS on or off needs a restart")
        if self._tls and http.tls:
            self._tls.current = server_context(http.tls, "http")
        self._guard.settings = http.model_copy(update={"host": host})

    def stop(self, timeout: float) -> None:
        """Take no more requests, give those under way `timeout` seconds, then cut them off."""
        if self._running is None:
            return
        (thread, server), self._running = self._running, None

        def cut_off() -> None:
            for connection in list(server.server_state.connections):
                if isinstance(connection, Connection):
                    connection.reset()

        server.should_exit = True
        thread.join(timeout)
        with contextlib.suppress(RuntimeError):  # the loop has ended, as it should
            self._loop.call_soon_threadsafe(cut_off)
        thread.join(_ABORT_SECONDS)

    def _configuration(self) -> uvicorn.Config:
        configuration = uvicorn.Config(
            self._guard,
            interface="asgi3",
            http=Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            h11_max_incomplete_event_size=_LONGEST_REQUEST_HEAD,
        )
        configuration.load()
        configuration.ssl = self._tls
        return configuration

    def _run(self, server: uvicorn.Server, listener: socket.socket) -> None:
        async def serve() -> None:
            # One for each request, so that slow senders cannot starve the others.
            threads = anyio.to_thread.current_default_thread_limiter()
            threads.total_tokens = self._settings.limits.associations
            await server.serve([listener])

        with listener, asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(serve())
