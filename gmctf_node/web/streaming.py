"""Bodies of any size, between the event loop and code that blocks."""

import asyncio
import json
import re
from collections.abc import Generator, Iterator, Mapping
from functools import partial
from typing import Self

import anyio.from_thread
import anyio.to_thread
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from gmctf_node.web import connection
from gmctf_node.web.content_coding import COMPRESSORS, Compressor, chosen_coding

Chunks = Generator[bytes, None, None]

BATCH_SIZE = 2**20
_SMALLEST_COMPRESSED = 256
_TEXT = re.compile(r"^text/|json|xml")


class Streamed(Response):
    """A body made in a thread, and compressed there if it is `compressible` and the client agrees.

    The status waits for the first batch, so an early failure still gets its own.
    """

    def __init__(
        self,
        chunks: Chunks,
        media_type: str,
        headers: Mapping[str, str] | None = None,
        *,
        compressible: bool = True,
    ) -> None:
        self._chunks, self.status_code, self.media_type = chunks, 200, media_type
        self._is_text, self._compressible = bool(_TEXT.search(media_type)), compressible
        self._compressor: Compressor | None = None
        self._first: tuple[bytes, bool] | None = None
        self.init_headers(headers)

    def begun(self, request: Request) -> Self:
        """Make the first batch now, in the handler's thread."""
        self._first = self._first_batch(request.headers)
        return self

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        departure = asyncio.create_task(_until_disconnect(receive))
        more = True
        try:
            first = partial(self._first_batch, Headers(scope=scope))
            batch, more = self._first or await anyio.to_thread.run_sync(first)
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            while more and scope["method"] != "HEAD":
                for start in range(0, len(batch), BATCH_SIZE):
                    body = batch[start : start + BATCH_SIZE]
                    await send({"type": "http.response.body", "body": body, "more_body": True})
                if departure.done():
                    return
                batch, more = await anyio.to_thread.run_sync(self._next_batch)
            await send({"type": "http.response.body", "body": batch})
        finally:
            departure.cancel()
            if more:
                await anyio.to_thread.run_sync(self._chunks.close)

    def _first_batch(self, request: Headers) -> tuple[bytes, bool]:
        """Also settles the headers that depend on it."""
        batch, more = self._gather()
        if self._compressible:
            self.headers.add_vary_header("Accept-Encoding")
            coding = chosen_coding(",".join(request.getlist("accept-encoding")))
            if coding and len(batch) >= _SMALLEST_COMPRESSED:
                self.headers["Content-Encoding"] = coding
                self._compressor = COMPRESSORS[coding](self._is_text)
        batch, more = self._compressed(batch, more)
        # OHIF stops reading a frame once it has as many bytes, decompressed, as this says.
        if not more and (self._is_text or not self._compressor):
            self.headers["Content-Length"] = str(len(batch))
        return batch, more

    def _next_batch(self) -> tuple[bytes, bool]:
        return self._compressed(*self._gather())

    def _gather(self) -> tuple[bytes, bool]:
        pieces, size = [], 0
        for piece in self._chunks:
            pieces.append(piece)
            size += len(piece)
            if size >= BATCH_SIZE:
                return b"".join(pieces), True
        return b"".join(pieces), False

    def _compressed(self, batch: bytes, more: bool) -> tuple[bytes, bool]:
        if self._compressor is None:
            return batch, more
        return self._compressor.compress(batch) + (b"" if more else self._compressor.flush()), more


def whole_response(content: bytes, media_type: str) -> Streamed:
    return Streamed((chunk for chunk in [content]), media_type)


def json_response(value: object) -> Streamed:
    return whole_response(json.dumps(value, separators=(",", ":")).encode(), "application/json")


async def _until_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


def body_of(request: Request) -> Iterator[bytes]:
    """For a handler that runs in a thread. The socket is read only as fast as this is."""

    async def receive() -> tuple[bytes, bool]:
        try:
            async with asyncio.timeout(connection.STALL_SECONDS):
                message = await request.receive()
        except TimeoutError:
            raise HTTPException(408, "the rest of the request did not come") from None
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        return message["body"], message["more_body"]

    more = True
    while more:
        chunk, more = anyio.from_thread.run(receive)
        yield chunk
