"""Read something to its end before a byte is sent: DIMSE cannot take back half an instance."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from typing import IO

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.storage.directory import SPOOL, writing
from gmctf_node.archive.storage.instance_file import CHUNK_SIZE

MAX_BUFFERED_BYTES = 32 * 2**20


def checked(
    read: Callable[[], Iterator[bytes]],
    is_cancelled: Callable[[], bool],
    scratch_in: ArchiveContext | None = None,
) -> Iterable[bytes]:
    """All chunks, after the last has come without an error; none if it is cancelled.

    What is too large for memory waits in a nameless file in the spool. Without `scratch_in`, or
    without room there, it is read a second time.
    """
    chunks, held, size = read(), [], 0
    for chunk in chunks:
        held.append(chunk)
        if (size := size + len(chunk)) > MAX_BUFFERED_BYTES:
            break
    else:
        return held
    scratch = _Scratch(scratch_in)
    with ExitStack() as on_failure:
        on_failure.callback(scratch.close)
        for chunk in chain((held.pop(0) for _ in range(len(held))), chunks):
            if is_cancelled():
                return ()
            scratch.write(chunk)
        on_failure.pop_all()
    return scratch.chunks() or read()


class _Scratch:
    """Gives up, and frees its space, as soon as the disk is short of it."""

    def __init__(self, context: ArchiveContext | None) -> None:
        self._context = context
        self._file: IO[bytes] | None = None

    def write(self, chunk: bytes) -> None:
        if self._context is None:
            return
        try:
            self._context.require_space()
            with writing():
                if self._file is None:
                    self._file = tempfile.TemporaryFile(dir=self._context.directory / SPOOL)  # noqa: SIM115
                self._file.write(chunk)
                self._file.flush()
        except UnavailableError:
            self.close()

    def chunks(self) -> Iterator[bytes] | None:
        return None if self._file is None else self._read(self._file)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # it tries once more to write what did not fit
                self._file.close()
        self._context = self._file = None

    __del__ = close  # Its chunks may never be asked for.

    def _read(self, file: IO[bytes]) -> Iterator[bytes]:
        with file, writing():
            file.seek(0)
            while chunk := file.read(CHUNK_SIZE):
                yield chunk
