"""An instance that lies in a file of its own, in the spool or kept whole."""

import time
from collections import deque
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance, View
from gmctf_node.archive.storage import instance_file
from transfer_syntax import InstanceRecord
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, NATIVE_SYNTAXES, Buffer
from transfer_syntax.dataset.portions import Encapsulated, LongValue, portions_of
from transfer_syntax.dataset.streams import FileSpan
from transfer_syntax.transcoding.codestream import true_syntax
from transfer_syntax.transcoding.frames import native_frame, stored_frames
from transfer_syntax.transcoding.image import Image
from transfer_syntax.transcoding.syntaxes import DECODABLE

# Viewers fetch a large object frame by frame; hashing all of it for each would be quadratic.
_ALWAYS_PROVED_SIZE = 8 * 2**20
_PROOF_SECONDS = 60


class _FramesFound(NamedTuple):
    syntax: str
    in_place: range | None = None  # within the data set


class SingleFile:
    """Such a file, as `InstanceReader` uses it. `PackFile` is the same for a pack."""

    def __init__(self, path: Path, instance: StoredInstance) -> None:
        self.path, self._instance = path, instance
        self._file: BinaryIO | None = None
        self._following: Iterator[tuple[int, bytes]] = iter(())
        self._last_index = -1

    def close(self) -> None:
        if self._file:
            self._file.close()

    def record(self, _: StoredInstance) -> InstanceRecord:
        with self.path.open("rb", buffering=0) as file:
            return instance_file.locate(file, self.path).record

    def read(self, instance: StoredInstance) -> Iterator[bytes]:
        return instance_file.read(self.path, instance.digest)

    read_for_conversion = read

    def header(self, _: StoredInstance) -> Buffer:
        return self._data

    def frame_syntax(self, instance: StoredInstance) -> str:
        return self._frames_found.syntax

    def frame(self, instance: StoredInstance, image: Image, index: int) -> bytes:
        if (span := self._frames_found.in_place) is not None:
            return native_frame(self._data, span, image, index)
        if not 0 <= self._last_index < index:
            syntax = instance.transfer_syntax_uid
            frames = stored_frames(_pixel_data(self._data, syntax), image, syntax)
            self._following = enumerate(frames)
        self._last_index = -1  # if this fails, the next frame starts afresh
        frame = next(frame for number, frame in self._following if number == index)
        self._last_index = index
        return frame

    def decoded(self, instance: StoredInstance, image: Image, index: int) -> None:
        return None

    def derived(self, instance: StoredInstance, image: Image, index: int, view: View) -> None:
        return None

    @cached_property
    def _data(self) -> Buffer:
        """The data set, once it has passed its checksum."""
        path, instance = self.path, self._instance
        if instance.size <= _ALWAYS_PROVED_SIZE:
            return b"".join(self.read(instance))
        _prove(path, instance.digest, (path.stat().st_ctime_ns, time.time() // _PROOF_SECONDS))
        self.close()
        self._file = path.open("rb", buffering=0)
        located = instance_file.locate(self._file, path)
        return FileSpan(self._file.fileno(), located.offset, located.record.size)

    @cached_property
    def _frames_found(self) -> _FramesFound:
        data, known = self._data, _known_frames(self.path)
        if not known:
            known.append(_find_frames(data, self._instance.transfer_syntax_uid))
        return known[0]


@lru_cache(maxsize=64)
def _prove(path: Path, digest: str, _valid_while: object) -> None:
    deque(instance_file.read(path, digest), maxlen=0)


@lru_cache(maxsize=64)  # a file name is never used twice
def _known_frames(path: Path) -> list[_FramesFound]:
    return []


def _find_frames(data: Buffer, label: str) -> _FramesFound:
    pixels = _pixel_data(data, label)
    is_known = label in NATIVE_SYNTAXES or label in DECODABLE
    if isinstance(pixels, LongValue):
        in_place = (
            None if pixels.start is None else range(pixels.start, pixels.start + pixels.length)
        )
        return _FramesFound(EXPLICIT_LITTLE_ENDIAN if is_known else label, in_place)
    beginnings = (next(each.chunks, b"") for each in islice(pixels.fragments, 1, None))
    return _FramesFound(
        true_syntax(next(filter(None, beginnings), b""), label) if is_known else label
    )


def _pixel_data(data: Buffer, syntax: str) -> LongValue | Encapsulated:
    for portion in portions_of(data, syntax):
        if isinstance(portion, LongValue | Encapsulated) and portion.tag == tags.PIXEL_DATA:
            return portion
    raise ConversionError("the instance has no Pixel Data")
