"""Open the file that holds an instance, and follow the instance if it has moved."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ConversionError, DamagedError, UnavailableError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.following import follow, following
from gmctf_node.archive.reading.lookahead import Lookahead
from gmctf_node.archive.reading.pack_file import PackFile
from gmctf_node.archive.reading.single_file import SingleFile
from gmctf_node.archive.storage.faults import VanishedError, reading
from transfer_syntax import DatasetError, TranscodeError
from transfer_syntax.preview.quick import QuickLook

T = TypeVar("T")
OpenFile = PackFile | SingleFile

_REWRITTEN = "the instance was rewritten during the retrieve"


class FileAccess:
    """Runs a reader's tasks on the right file, and keeps the last one open.

    A task gets the file, and the instance as it lies there.
    """

    def __init__(self, context: ArchiveContext, wanted: Sequence[StoredInstance]) -> None:
        self._context = context
        self._lookahead = Lookahead(context.groups, context.directory.root, wanted)
        self._open: OpenFile | None = None
        self.marked_files: dict[str, bool] = {}
        """Of those that are marked as damaged, whether all that was read from each was sound."""

    def call(self, instance: StoredInstance, task: Callable[[OpenFile, StoredInstance], T]) -> T:
        def attempt(held: StoredInstance) -> T:
            if held.digest != instance.digest:  # unpacked, so no longer in the expected syntax
                raise UnavailableError(_REWRITTEN)
            with self.opened(held) as file:
                return task(file, held)

        return following(self._context, instance, attempt)

    def stream(
        self,
        instance: StoredInstance,
        task: Callable[[OpenFile, StoredInstance], Iterator[bytes]],
        *,
        as_received: bool = True,
    ) -> Iterator[bytes]:
        """If it moves in the middle, the task starts again and what was given is skipped."""
        self._lookahead.advance_to(instance, as_received)
        held, given = instance, 0
        while True:
            try:
                with self.opened(held) as file:
                    for chunk in _after(given, task(file, held)):
                        given += len(chunk)
                        yield chunk
                if held.damage:
                    self.marked_files.setdefault(held.path, True)
                return
            except DamagedError as error:
                self.marked_files[held.path] = False
                held = follow(self._context, held, error)
                # What a damaged file gave is unproved, and a new preview may state another bound.
                if given and (not isinstance(error, VanishedError) or instance.is_preview):
                    raise UnavailableError(_REWRITTEN) from None

    @contextmanager
    def opened(self, instance: StoredInstance) -> Iterator[OpenFile]:
        """Where it lay, without following it. Every failure inside becomes an ArchiveError."""
        path = self._context.directory / instance.path
        try:
            with reading(path):
                if self._open is None or self._open.path != path:
                    self.close()
                    if instance.file_kind == FileKind.PACK:
                        quick = self._context.settings.quick
                        look = QuickLook(quick.reduction, quick.tolerance)
                        self._open = PackFile(
                            path, self._lookahead, look, self._context.decoders.run
                        )
                    else:
                        self._open = SingleFile(path, instance)
                yield self._open
        except (TranscodeError, DatasetError) as error:
            raise ConversionError(str(error)) from None

    def close(self) -> None:
        if self._open:
            self._open.close()
        self._open = None


def _after(skipped: int, chunks: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        if skipped < len(chunk):
            yield chunk[skipped:] if skipped else chunk
        skipped = max(0, skipped - len(chunk))
