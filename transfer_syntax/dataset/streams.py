"""Data sets that are not at hand as one buffer: in a file, in chunks, or deflated."""

import hashlib
import os
import zlib
from collections.abc import Iterable, Iterator

from transfer_syntax.dataset.encoding import Buffer
from transfer_syntax.errors import DatasetError, LimitError, TruncatedError

CHUNK_SIZE = 1 << 20
LOOK_BACK = 1 << 16
_LARGEST_WINDOW = 1 << 28


class FileSpan:
    """A part of an open file as a buffer. Unlike an mmap it adds nothing to resident memory."""

    _BLOCK = 1 << 16

    def __init__(self, descriptor: int, offset: int, size: int) -> None:
        self._descriptor, self._offset, self._size = descriptor, offset, size
        self._block_start, self._block = 0, b""

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice, /) -> bytes:
        start, stop, _ = span.indices(self._size)
        if start < self._block_start or stop > self._block_start + len(self._block):
            count = min(max(stop - start, self._BLOCK), self._size - start)
            self._block = os.pread(self._descriptor, count, self._offset + start)
            self._block_start = start
        return self._block[start - self._block_start : stop - self._block_start]


class Window:
    """Chunks as a buffer that is read forwards: a slice may start `LOOK_BACK` before the last.

    Twice that is held, since reading an element's head may look beyond its value.
    """

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._start, self._held = 0, b""
        self.keep_from: int | None = None
        """While set, nothing from this position on is forgotten."""

    def __getitem__(self, span: slice, /) -> bytes:
        if span.stop > self._start + len(self._held):
            oldest = span.start - 2 * LOOK_BACK if self.keep_from is None else self.keep_from
            self._advance(max(oldest, self._start), span.stop)
        return self._held[span.start - self._start : span.stop - self._start]

    def _advance(self, start: int, stop: int) -> None:
        if stop - start > _LARGEST_WINDOW:
            raise LimitError(f"more than {_LARGEST_WINDOW} bytes would have to be held at once")
        end = self._start + len(self._held)
        pieces = [self._held[start - self._start :]]
        # Doubling keeps the copying linear while a long stretch is being held.
        stop = max(stop, start + 2 * len(pieces[0]))
        while end < stop and (chunk := next(self._chunks, None)) is not None:
            pieces.append(chunk[max(0, start - end) :])
            end += len(chunk)
        self._start, self._held = min(start, end), b"".join(pieces)


def chunks_of(buffer: Buffer) -> Iterator[bytes]:
    for start in range(0, len(buffer), CHUNK_SIZE):
        yield bytes(buffer[start : start + CHUNK_SIZE])


def digest_and_size(chunks: Iterable[bytes]) -> tuple[str, int]:
    """Their SHA-256 in hexadecimal, and their length."""
    digest, size = hashlib.sha256(), 0
    for chunk in chunks:
        digest.update(chunk)
        size += len(chunk)
    return digest.hexdigest(), size


def in_chunks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Join small pieces. The last chunk comes only after `pieces` has run to its end."""
    waiting: list[bytes] = []
    size = 0
    for piece in filter(None, pieces):
        if size >= CHUNK_SIZE:
            yield b"".join(waiting)
            waiting, size = [], 0
        waiting.append(piece)
        size += len(piece)
    yield b"".join(waiting)


def inflate(chunks: Iterable[bytes], max_size: int, *, partial: bool = False) -> Iterator[bytes]:
    """Undo the deflated syntax (PS3.5 A.5), one bounded chunk at a time."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    size = 0
    for chunk in chunks:
        while not inflater.eof:
            try:
                piece = inflater.decompress(chunk, CHUNK_SIZE)
            except zlib.error as error:
                raise DatasetError(f"the data set cannot be inflated: {error}") from None
            if not piece:
                break
            size += len(piece)
            if size > max_size:
                raise LimitError(f"the data set inflates to more than {max_size} bytes")
            yield piece
            chunk = inflater.unconsumed_tail
    if not (inflater.eof or partial):
        raise TruncatedError("the deflated data set is cut short")


def deflate(chunks: Iterable[bytes]) -> Iterator[bytes]:
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    size = 0
    for chunk in chunks:
        piece = deflater.compress(chunk)
        size += len(piece)
        yield piece
    piece = deflater.flush()
    yield piece + bytes((size + len(piece)) % 2)
