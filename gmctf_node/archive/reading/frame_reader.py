"""Attributes and single frames of stored instances, without reading or holding them whole."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import BinaryIO, Self, TypeVar

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ConversionError, DamagedError, UnavailableError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.group_cache import Frames, Group, GroupCache
from gmctf_node.archive.reading.retrieval import holds
from gmctf_node.archive.storage import instance_file
from gmctf_node.archive.storage.stored_file import MISSING, OTHER_CONTENT, VanishedError, reading
from transfer_syntax import DatasetError, Pack, TranscodeError, scan
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes, text_of
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, UNCOMPRESSED_SYNTAXES, Buffer
from transfer_syntax.dataset.streams import FileSpan, chunks_of
from transfer_syntax.transcoding.frames import encapsulated_frames, native_frames
from transfer_syntax.transcoding.image import Image
from transfer_syntax.transcoding.source import Source
from transfer_syntax.transcoding.support import pixel_obstacle

T = TypeVar("T")

LEFT_OUT = (b"",)
"""Stands in `Attribute.fragments` for a value that was not read."""
# Viewers fetch a large object frame by frame; hashing all of it for each would be quadratic.
_ALWAYS_PROVED_SIZE = 8 * 2**20
_PROOF_SECONDS = 60


class FrameReader:
    """Frames count from 0. What it returns has passed a checksum, wherever packing moves it."""

    def __init__(
        self, context: ArchiveContext, groups: GroupCache, on_read: Callable[[StoredInstance], None]
    ) -> None:
        self._context, self._groups, self._on_read = context, groups, on_read
        self._open: _PackFile | _InstanceFile | None = None
        self._moved: dict[StoredInstance, StoredInstance] = {}
        self.run = context.decoders.run  # for third-party pixel codecs, which can crash

    def with_header(self, instance: StoredInstance, use: Callable[[Buffer], T]) -> T:
        """Hands `use` the data set, perhaps with an empty Pixel Data."""
        return self._read(instance, lambda file, held: use(file.header(held)))

    def attributes(self, instance: StoredInstance, *, trailing: bool = False) -> Attributes:
        """Up to the Pixel Data, or with `trailing` all. Bulk values are `LEFT_OUT`."""
        syntax = instance.transfer_syntax_uid
        return self.with_header(instance, lambda data: _attributes(data, syntax, trailing))

    def frame(self, instance: StoredInstance, index: int) -> bytes:
        """As it is stored: a compressed stream, or else cells in little endian."""
        return self._read(instance, lambda file, held: file.frame(held, index))

    def preview(self, original: StoredInstance, index: int) -> tuple[bytes, int] | None:
        """The preview frame that takes this frame's place, if any, and its error bound."""
        return self._read(original, lambda file, held: file.preview(held, index))

    def close(self) -> None:
        """Lets go of the open file. Reading on opens it again."""
        if self._open:
            self._open.close()
        self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(
        self,
        instance: StoredInstance,
        task: "Callable[[_PackFile | _InstanceFile, StoredInstance], T]",
    ) -> T:
        self._on_read(instance)
        while True:
            held = self._moved.get(instance, instance)
            try:
                with reading():
                    return task(self._file_of(held), held)
            except VanishedError:
                self._moved[instance] = self._follow(held)
            except DamagedError as error:
                self._context.note_damage(held.path, str(error))
                raise
            except (TranscodeError, DatasetError) as error:
                raise ConversionError(str(error)) from None

    def _file_of(self, instance: StoredInstance) -> "_PackFile | _InstanceFile":
        path = self._context.directory / instance.path
        if self._open is None or self._open.path != path:
            self.close()
            if instance.file_kind == FileKind.PACK:
                self._open = _PackFile(path, self._groups)
            else:
                self._open = _InstanceFile(path, instance)
        return self._open

    def _follow(self, instance: StoredInstance) -> StoredInstance:
        moved = self._context.refreshed(instance)
        if moved is not None and moved.path == instance.path:
            self._context.note_damage(instance.path, MISSING)
            raise DamagedError(MISSING)
        # Unpacked meanwhile, its frames are no longer in the syntax that the caller expects.
        if moved is None or moved.digest != instance.digest:
            raise UnavailableError("the instance was deleted or rewritten during the retrieve")
        return moved


class _PackFile:
    def __init__(self, path: Path, groups: GroupCache) -> None:
        self.path, self._groups, self._pack = path, groups, Pack.open(path)
        self._current: tuple[Group, Frames] | None = None
        self.close = self._pack.close

    def header(self, instance: StoredInstance) -> Buffer:
        read = self._pack.preview_header if instance.is_preview else self._pack.header
        return read(self._member(instance))

    def frame(self, instance: StoredInstance, index: int) -> bytes:
        member = self._member(instance)
        if instance.is_preview:
            return self._preview(member, index)[0]
        return self._pack.frame(member, index, partial(self._decoded, False)).tobytes()

    def preview(self, original: StoredInstance, index: int) -> tuple[bytes, int] | None:
        place = self._preview_places.get((self._member(original), index))
        return self._preview(*place) if place else None

    @cached_property
    def _preview_places(self) -> dict[tuple[int, int], tuple[int, int]]:
        """Preview and frame, by the member and frame that they stand for."""
        return {
            (preview.source, source_frame): (number, index)
            for number, preview in enumerate(self._pack.previews)
            for index, source_frame in enumerate(self._pack.preview_sources(number))
        }

    def _preview(self, number: int, index: int) -> tuple[bytes, int]:
        cells, bound = self._pack.preview_frame(number, index, partial(self._decoded, True))
        return cells.tobytes(), bound

    def _decoded(self, preview: bool, number: int) -> Frames:
        group = Group(self.path, number, preview)
        if self._current is None or self._current[0] != group:
            self._current = group, self._groups.decoded(group)
        return self._current[1]

    def _member(self, instance: StoredInstance) -> int:
        if not holds(self._pack, instance):
            raise DamagedError(OTHER_CONTENT)
        return instance.member


class _InstanceFile:
    def __init__(self, path: Path, instance: StoredInstance) -> None:
        self.path, self._syntax = path, instance.transfer_syntax_uid
        prove = _prove if instance.size > _ALWAYS_PROVED_SIZE else _prove.__wrapped__
        prove(path, instance.digest, (path.stat().st_ctime_ns, time.time() // _PROOF_SECONDS))
        file = path.open("rb", buffering=0)
        try:
            self._data, self.close = _data_set(file, path), file.close
        except BaseException:
            file.close()
            raise
        self._following: Iterator[tuple[int, bytes]] = iter(())
        self._last_index = -1

    def header(self, _: StoredInstance) -> Buffer:
        return self._data

    def preview(self, _: StoredInstance, index: int) -> None:
        return None

    def frame(self, _: StoredInstance, index: int) -> bytes:
        if span := _native_span(self.path, self._syntax):
            start, length, size = span
            if not 0 < (index + 1) * size <= length:
                raise ConversionError("the pixel data is shorter than its attributes say")
            return self._data[start + index * size : start + (index + 1) * size]
        if not 0 <= self._last_index < index:
            self._following = enumerate(self._all_frames())
        self._last_index = index
        return next(frame for number, frame in self._following if number == index)

    def _all_frames(self) -> Iterator[bytes]:
        source = Source(chunks_of(self._data), self._syntax)
        attributes, bulk = source.attributes_until_bulk()
        while bulk and bulk.tag != tags.PIXEL_DATA:
            deque(source.value(bulk), maxlen=0)
            attributes, bulk = source.attributes_until_bulk()
        if bulk is None:
            raise ConversionError("the instance has no Pixel Data")
        text = partial(text_of, attributes)
        image = Image.described_by(text)
        obstacle = pixel_obstacle(self._syntax, EXPLICIT_LITTLE_ENDIAN, text, bulk.encapsulated)
        if obstacle := obstacle or image.obstacle:
            raise ConversionError(obstacle)
        if bulk.encapsulated:
            return encapsulated_frames(source.fragments(), image, self._syntax)
        return native_frames(source.value(bulk), image)


@lru_cache(maxsize=64)
def _prove(path: Path, digest: str, _valid_while: object) -> None:
    deque(instance_file.read(path, digest), maxlen=0)


@lru_cache(maxsize=64)  # a file name is never used twice
def _native_span(path: Path, syntax: str) -> tuple[int, int, int] | None:
    """Start, length and frame size of pixels that can be read in place."""
    if syntax not in UNCOMPRESSED_SYNTAXES:
        return None
    with path.open("rb", buffering=0) as file:
        found = scan(_data_set(file, path), syntax)
    if found.big_endian or found.pixels is None or found.pixels.encapsulated:
        return None
    image = Image.described_by(found.text)
    size = image.frame_size
    if image.cell.bits_allocated == 1 and image.cell.frame_pixels % 8:
        if image.frame_count > 1:
            raise ConversionError("its frames of one bit a pixel do not start on whole bytes")
        size += 1
    if image.photometric == "YBR_FULL_422":
        size = size * 2 // 3
    return found.pixels.start, found.pixels.length, size


def _data_set(file: BinaryIO, path: Path) -> FileSpan:
    located = instance_file.locate(file, path)
    return FileSpan(file.fileno(), located.offset, located.record.size)


def _attributes(data: Buffer, syntax: str, trailing: bool) -> Attributes:
    source, found = Source(chunks_of(data), syntax), Attributes()
    while True:
        attributes, bulk = source.attributes_until_bulk()
        found = attributes | found
        if bulk:
            found[bulk.tag] = Attribute(bulk.vr, fragments=LEFT_OUT)
        if bulk is None or (bulk.tag == tags.PIXEL_DATA and not trailing):
            return found
        deque(source.fragments() if bulk.encapsulated else source.value(bulk), maxlen=0)
