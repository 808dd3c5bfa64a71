"""multipart/related (RFC 2046 5.1) as a stream, both ways."""

import secrets
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

from gmctf_node.archive.errors import MalformedError
from gmctf_node.web.dicomweb.media import MULTIPART
from gmctf_node.web.streaming import Chunks, Streamed

_LONGEST_PART_HEAD = 2**14


class BodyPart(NamedTuple):
    """One of the contents of a multipart message."""

    media_type: str
    chunks: Iterable[bytes]
    location: str = ""


BodyParts = Generator[BodyPart, None, None]


def related(
    parts: BodyParts,
    part_type: str,
    headers: Mapping[str, str] | None = None,
    *,
    compressible: bool = True,
) -> Streamed:
    """Each boundary follows only once the part before it has been read without fault."""
    boundary = secrets.token_hex(16)

    def chunks() -> Chunks:
        with closing(parts):
            line_end = ""
            for part in parts:
                location = f"Content-Location: {part.location}\r\n" if part.location else ""
                head = f"{line_end}--{boundary}\r\nContent-Type: {part.media_type}\r\n{location}"
                yield f"{head}\r\n".encode()
                yield from part.chunks
                line_end = "\r\n"
        yield f"\r\n--{boundary}--\r\n".encode()

    media_type = f'{MULTIPART}; type="{part_type}"; boundary={boundary}'
    return Streamed(chunks(), media_type, headers, compressible=compressible)


class MultipartReader:
    """The parts of an upload, a chunk at a time. One cut short raises, so it never looks whole."""

    def __init__(self, chunks: Iterator[bytes], boundary: str) -> None:
        self._chunks, self._held = chunks, b"\r\n"
        self._delimiter = b"\r\n--" + boundary.encode("latin_1")
        self._is_cut = False

    def __iter__(self) -> Iterator[BodyPart]:
        content = self._content()  # the preamble
        while True:
            deque(content, maxlen=0)
            if self._is_cut or self._held.startswith(b"--"):
                return
            media_type = self._head().get("content-type", "")
            content = self._content()
            yield BodyPart(media_type, content)

    def _head(self) -> dict[str, str]:
        while (end := self._held.find(b"\r\n\r\n", 0, _LONGEST_PART_HEAD)) < 0:
            if len(self._held) >= _LONGEST_PART_HEAD:
                raise MalformedError("the header of a part is too long")
            self._read_on()
        head, self._held = self._held[:end].decode("latin_1"), self._held[end + 4 :]
        fields = (line.partition(":") for line in head.split("\r\n"))
        return {name.strip().lower(): value.strip() for name, _, value in fields}

    def _content(self) -> Iterator[bytes]:
        """Up to the next delimiter; leaves at least the two bytes after it in `_held`."""
        size = len(self._delimiter)
        while True:
            end = self._held.find(self._delimiter)
            if 0 <= end <= len(self._held) - size - 2:
                after = self._held[end + size : end + size + 2]
                if after in (b"--", b"\r\n") or after[0] in b" \t":
                    content, self._held = self._held[:end], self._held[end + size :]
                    yield content
                    return
                certain = end + 1  # content that only starts like a delimiter
            else:
                certain = max(0, len(self._held) - size - 2)
            content, self._held = self._held[:certain], self._held[certain:]
            if content:
                yield content
            else:
                self._read_on()

    def _read_on(self) -> None:
        if (chunk := next(self._chunks, None)) is None:
            self._is_cut = True
            raise MalformedError("the body ends before its closing boundary")
        self._held += chunk
