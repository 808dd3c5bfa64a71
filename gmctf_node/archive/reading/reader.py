"""The one way to read stored instances: whole, by attribute or by frame."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections.header import changes
from gmctf_node.archive.errors import ArchiveError, ConversionError, DamagedError, UnavailableError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.file_access import FileAccess, OpenFile
from gmctf_node.archive.reading.pack_file import PackFile
from gmctf_node.archive.reading.pack_transfer import PackTransfer, make_preview_pack
from gmctf_node.archive.reading.staging import checked
from gmctf_node.archive.reading.syntaxes import as_stored
from transfer_syntax import DatasetError, InstanceRecord, Pack, TranscodeError, file_header, scan
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes
from transfer_syntax.dataset.editing import changed, changed_portions
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, UNCOMPRESSED_SYNTAXES
from transfer_syntax.dataset.outline import find_value, outline
from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.dataset.portions import portions_of, read_portions
from transfer_syntax.dataset.streams import digest_and_size
from transfer_syntax.transcoding.conversion import rewrite
from transfer_syntax.uids import ENHANCED_CLASSES

logger = logging.getLogger(__name__)

T = TypeVar("T")

LONGEST_KEPT_VALUE = 2**18  # holds any lookup table


class Fingerprint(NamedTuple):
    """Tells a client whether it has a data set already."""

    transfer_syntax_uid: str
    digest: str
    size: int


class InstanceReader:
    """Reads instances for one thread, wherever packing moves them meanwhile.

    All that it gives has passed a checksum. Except by `read_received`, it is also corrected, and
    true to the transfer syntax that it is given in. `wanted` are decoded ahead, so they are best
    read in that order. `audit` hears of each instance before its first byte leaves.
    """

    def __init__(
        self,
        context: ArchiveContext,
        wanted: Sequence[StoredInstance] = (),
        audit: Callable[[StoredInstance], None] = lambda instance: None,
    ) -> None:
        self._context, self.audit = context, audit
        self.run = context.decoders.run  # for third-party pixel codecs, which can crash
        self._files = FileAccess(context, wanted)
        self._wanted_by_path = defaultdict(list)
        for instance in wanted:
            self._wanted_by_path[instance.path].append(instance)
        self._transfer = ExitStack()
        self._labels: dict[StoredInstance, str] = {}

    def read(self, instance: StoredInstance, transfer_syntax_uid: str) -> Iterator[bytes]:
        """The data set in that syntax. Damage is raised at the latest before the last chunk."""
        self.audit(instance)
        task = partial(self._in_syntax, transfer_syntax_uid)
        as_received = transfer_syntax_uid == instance.transfer_syntax_uid
        yield from self._files.stream(instance, task, as_received=as_received)

    def read_checked(
        self,
        instance: StoredInstance,
        transfer_syntax_uid: str,
        is_cancelled: Callable[[], bool] = lambda: False,
    ) -> Iterable[bytes]:
        """Like `read`, but any error is raised here. Nothing is decoded twice for that."""
        is_a_copy = (
            instance.file_kind != FileKind.PACK
            and transfer_syntax_uid == instance.transfer_syntax_uid
        )
        read = partial(self.read, instance, transfer_syntax_uid)
        return checked(read, is_cancelled, None if is_a_copy else self._context)

    def read_file(
        self, instance: StoredInstance, syntaxes: Sequence[str] | None = None
    ) -> tuple[str, Iterator[bytes]]:
        """A DICOM file in the first of `syntaxes` that is possible; by default, as it is stored."""
        syntax, chunks = self._first_possible(instance, syntaxes)
        header = file_header(instance.sop_class_uid, instance.sop_instance_uid, syntax)
        return syntax, chain([header + next(chunks, b"")], chunks)

    def read_received(self, instance: StoredInstance) -> Iterator[bytes]:
        """Exactly the stored bytes."""

        def read(file: OpenFile, held: StoredInstance) -> Iterator[bytes]:
            if held.digest != instance.digest:
                raise UnavailableError("the instance was unpacked meanwhile")
            return file.read(held)

        self.audit(instance)
        yield from self._files.stream(instance, read)

    def record(self, original: StoredInstance) -> InstanceRecord:
        return self.with_file(original, lambda file, held: file.record(held))

    def fingerprint(self, instance: StoredInstance) -> Fingerprint:
        """Of the data set in `read_file`. Only what is corrected or mended has to be read."""
        try:
            if not instance.is_preview and self._is_rewritten(instance):
                syntax, chunks = self._first_possible(instance, None)
                return Fingerprint(syntax, *digest_and_size(chunks))
        except ArchiveError:
            pass  # its retrieve will meet the fault and report it
        return Fingerprint(instance.transfer_syntax_uid, instance.digest, instance.size)

    def attributes(
        self, instance: StoredInstance, *, trailing: bool = False, longest: int = LONGEST_KEPT_VALUE
    ) -> Attributes:
        """Up to the Pixel Data, or with `trailing` all. Long values are left out: see `outline`."""

        def read(file: OpenFile, held: StoredInstance) -> Attributes:
            found = _outline(file, held, trailing, longest)
            return changed(found, changes(found, held.correction) if held.correction else {})

        return self.with_file(instance, read)

    def value(self, instance: StoredInstance, path: Sequence[int]) -> Iterator[bytes]:
        """The value at (tag, item, tag, ...), in little endian; ConversionError if it has none."""

        def read(file: OpenFile, held: StoredInstance) -> Iterator[bytes]:
            syntax, chunks = held.transfer_syntax_uid, iter(list[bytes]())
            if path[0] == tags.PIXEL_DATA:
                portions = read_portions(chunks := file.read(held), syntax)
            else:
                portions = portions_of(file.header(held), syntax)
            with _damage_first(chunks):
                found = find_value(changed_portions(portions, _changes(file, held)), path)
                if found is None:
                    raise TranscodeError("the instance has no such value")
                yield from found
            deque(chunks, maxlen=0)

        self.audit(instance)
        yield from self._files.stream(instance, read)

    def with_file(
        self, instance: StoredInstance, task: Callable[[OpenFile, StoredInstance], T]
    ) -> T:
        """Hands `task` the instance's file, and the instance as it lies there."""
        self.audit(instance)
        return self._files.call(instance, task)

    def whole_pack(self, instance: StoredInstance) -> PackTransfer | None:
        """Its pack, if all of it is wanted as it is stored and it has just passed its checksums."""
        members = self._wanted_by_path[instance.path]
        try:
            if self._pack_of(members) is None or any(map(self._is_rewritten, members)):
                return None
            with self._files.opened(instance) as file:
                assert isinstance(file, PackFile)
                file.pack.check(deep=False)
                return self._start_transfer(file.pack, file.path, members)
        except DamagedError:
            return None  # `read` follows instances that moved, and saves what damage spared

    def preview_pack(self, members: Sequence[StoredInstance]) -> PackTransfer | None:
        """For a client that takes previews only from a pack of version 1, and only that far.

        It is made anew of what `read` gives. None unless these are all of one dynamic pack.
        """
        try:
            pack = self._pack_of(members)
        except DamagedError:
            return None
        if pack is None or not pack.dynamic:
            return None
        by_digest = {each.digest: each for each in members}

        def uncompressed(record: InstanceRecord) -> tuple[InstanceRecord, Iterator[bytes]]:
            if record.transfer_syntax_uid not in UNCOMPRESSED_SYNTAXES:
                record = replace(record, transfer_syntax_uid=EXPLICIT_LITTLE_ENDIAN)
            return record, self.read(by_digest[record.digest], record.transfer_syntax_uid)

        data_sets = map(uncompressed, pack.members)
        with (
            make_preview_pack(self._context, pack.plan, data_sets) as path,
            Pack.open(path) as made,
        ):
            return self._start_transfer(made, path, list(members))

    @property
    def sound_again(self) -> list[str]:
        """Files that are marked as damaged, but gave all that was read from them."""
        return [path for path, is_sound in self._files.marked_files.items() if is_sound]

    def close(self) -> None:
        """Lets go of the open files. Reading on opens them again."""
        self._files.close()
        self._transfer.close()
        if self._labels:
            self._context.note_labels(self._labels)
            self._labels = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _in_syntax(self, syntax: str, file: OpenFile, held: StoredInstance) -> Iterator[bytes]:
        stored = held.transfer_syntax_uid
        if syntax == stored and not (held.correction or self._is_mislabelled(file, held)):
            yield from file.read(held)
            return
        chunks = file.read(held) if syntax == stored else file.read_for_conversion(held)
        with _damage_first(chunks):
            yield from rewrite(chunks, stored, syntax, self.run, changes=_changes(file, held))

    def _first_possible(
        self, instance: StoredInstance, syntaxes: Sequence[str] | None
    ) -> tuple[str, Iterator[bytes]]:
        failures = []
        for syntax in syntaxes or as_stored(instance.transfer_syntax_uid):
            chunks = self.read(instance, syntax)
            try:
                return syntax, chain([next(chunks, b"")], chunks)
            except ConversionError as error:
                failures.append(error)
        if syntaxes or instance.correction:
            raise failures[0]
        # Whoever asks for whatever there is, is better served with that than with nothing.
        logger.warning("%s leaves unmended: %s", instance.sop_instance_uid, failures[0])
        return instance.transfer_syntax_uid, self.read_received(instance)

    def _is_rewritten(self, instance: StoredInstance) -> bool:
        if instance.correction or instance.mislabelled is not None:
            return bool(instance.correction or instance.mislabelled)
        return self._files.call(instance, self._is_mislabelled)

    def _is_mislabelled(self, file: OpenFile, held: StoredInstance) -> bool:
        """The index knows, except of what an earlier release stored."""
        if held.is_preview or held.mislabelled is not None:
            return bool(held.mislabelled)
        if held not in self._labels:
            limits = replace(STORED_LIMITS, max_inflated_size=2**62)
            self._labels[held] = scan(
                file.header(held), held.transfer_syntax_uid, limits
            ).mislabelled
        return bool(self._labels[held])

    def _pack_of(self, members: Sequence[StoredInstance]) -> Pack | None:
        """Their pack, if they are all that it holds."""
        if not members or members[0].file_kind != FileKind.PACK or members[0].is_preview:
            return None
        with self._files.opened(members[0]) as file:
            assert isinstance(file, PackFile)
        held = file.pack.members
        is_all = len(members) >= len(held) and {m.digest for m in members} == {
            r.digest for r in held
        }
        return file.pack if is_all else None

    def _start_transfer(
        self, pack: Pack, path: Path, members: list[StoredInstance]
    ) -> PackTransfer:
        self._transfer.close()
        transfer = PackTransfer.of(pack, path, members, partial(self.audit, members[0]))
        self._transfer.callback(transfer.close)
        return transfer


def _changes(file: OpenFile, held: StoredInstance) -> Attributes:
    if not held.correction:
        return {}
    return changes(_outline(file, held, False, LONGEST_KEPT_VALUE), held.correction)


def _outline(file: OpenFile, held: StoredInstance, trailing: bool, longest: int) -> Attributes:
    is_worth_keeping = held.sop_class_uid in ENHANCED_CLASSES and not trailing
    kept = (
        _kept_outline(file.path, held.member, held.sop_instance_uid, longest)
        if is_worth_keeping
        else []
    )
    if not kept:
        portions = portions_of(file.header(held), held.transfer_syntax_uid)
        kept.append(outline(portions, trailing=trailing, longest=longest))
    return kept[0]


@lru_cache(maxsize=2)
def _kept_outline(*_key: object) -> list[Attributes]:
    """Viewers fetch an Enhanced object frame by frame, and its header grows with its frames."""
    return []


@contextmanager
def _damage_first(chunks: Iterator[bytes]) -> Iterator[None]:
    """Damage explains more than what it did to a conversion."""
    try:
        yield
    except (TranscodeError, DatasetError):
        deque(chunks, maxlen=0)
        raise
