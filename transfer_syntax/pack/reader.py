"""Reading a pack. Nothing in the file is trusted, even where its checksums hold."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self, TypeVar

import codec
from transfer_syntax.dataset.streams import in_chunks
from transfer_syntax.errors import require
from transfer_syntax.grouping.frame_groups import FrameGroup
from transfer_syntax.jpeg.pixel_data import fragments_of
from transfer_syntax.pack.compression import decompress
from transfer_syntax.pack.envelope import Envelope
from transfer_syntax.pack.frame_order import (
    GroupDecoder,
    GroupRebuilder,
    frames_in_order,
    groups_needed,
)
from transfer_syntax.pack.layers import (
    Layers,
    decode_cells,
    decode_motion,
    decode_preview_cells,
    rebuild_items,
)
from transfer_syntax.pack.manifest import (
    FIRST_BASE_PART,
    HEADERS_PART,
    MANIFEST_PART,
    MAX_MANIFEST_SIZE,
    read_manifest,
)
from transfer_syntax.pack.members import frame_bytes, member_pieces, native_pieces, without_pixels
from transfer_syntax.pixel_format import Frames
from transfer_syntax.records import InstanceRecord, PreviewRecord
from transfer_syntax.uids import PACK_TRANSFER_SYNTAXES

# Grouping and previews load pydicom, which a process that only decodes is spared.
if TYPE_CHECKING:
    from transfer_syntax.grouping.plans import SequencePlan
    from transfer_syntax.preview.instances import Previews

T = TypeVar("T")


class Pack:
    """An open pack. Several threads may read at once.

    A file that is cut at `preview_size` opens too, and gives headers and previews. Every method
    raises PackError for damage; none returns a wrong byte.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._envelope = envelope = Envelope(file)
        require(len(envelope.entries) > FIRST_BASE_PART, "parts are missing")
        stored = envelope.part(MANIFEST_PART, "the manifest")
        listed = decompress(stored, "the manifest", least=1, most=MAX_MANIFEST_SIZE)
        manifest = read_manifest(listed, envelope.version)
        require(len(envelope.entries) == manifest.part_count, "directory and manifest disagree")
        self._manifest = manifest
        self._header_starts = [0, *accumulate(one.layout.header_size for one in manifest.members)]
        self._latest: dict[str, tuple[int, Any]] = {}
        self._preview_records: dict[int, PreviewRecord] = {}
        self.uid: str = envelope.uid
        self.version: int = envelope.version
        self.transfer_syntax_uid: str = PACK_TRANSFER_SYNTAXES[envelope.version]
        self.profile: str = manifest.profile
        self.dynamic: bool = manifest.dynamic
        self.members: tuple[InstanceRecord, ...] = tuple(one.record for one in manifest.members)
        self.preview_count: int = len(manifest.previews)
        self.size: int = envelope.size
        """The length of the whole file, even if this one is cut."""
        self.preview_size: int = envelope.starts[manifest.enhancement_part(0)]
        """The length of the file's prefix that has the headers and all base layers."""
        self.data_offset: int = envelope.data_offset
        """Where the data set starts. The file meta before it follows from `uid`."""

    @classmethod
    def open(cls, path: Path | str) -> Self:
        file = Path(path).open("rb", buffering=0)  # noqa: SIM115
        try:
            return cls(file)
        except BaseException:
            file.close()
            raise

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def plan(self) -> "SequencePlan":
        """What `write_pack` was given."""
        from transfer_syntax.grouping.plans import SequencePlan

        groups = tuple(FrameGroup(one.frames, one.paired) for one in self._manifest.groups)
        return SequencePlan(self.members, self.dynamic, groups)

    @property
    def native_size(self) -> int:
        """Of all members together, uncompressed."""
        return sum(layout.header_size + layout.size for _, layout in self._manifest.members)

    def is_compressed(self, index: int) -> bool:
        """Whether a member arrived in JPEG Lossless or JPEG-LS."""
        return self._manifest.members[index].layout.encapsulated

    def header(self, index: int) -> bytes:
        """A member's data set with a Pixel Data of length zero, or one without fragments."""
        return without_pixels(self._manifest.members[index].layout, self._stored_header(index))

    def groups_of(self, index: int) -> Sequence[int]:
        """The groups that `read` will ask for, in the order of first need."""
        return groups_needed(self._manifest.places[index])

    def decode_group(self, number: int) -> Frames:
        return decode_cells(self._manifest, self._manifest.groups[number], self._layers(number))

    def rebuild_group(self, number: int) -> tuple[bytes, ...]:
        """Decode a group, and code again those of its frames that arrived compressed."""
        return self._rebuild(number, self.decode_group)

    def read(
        self,
        index: int,
        decode_group: GroupDecoder | None = None,
        rebuild_group: GroupRebuilder | None = None,
    ) -> Iterator[bytes]:
        """A member's exact data set. Its SHA-256 is checked before the last chunk is given.

        The two functions stand in for the methods of their names, to cache or delegate the work.
        """
        member, places = self._manifest.members[index], self._manifest.places[index]
        if member.layout.encapsulated:
            frames = frames_in_order(places, rebuild_group or self._rebuilder(decode_group))
        else:
            cells = frames_in_order(places, decode_group or self._decode_original)
            frames = map(partial(frame_bytes, member.layout), cells)
        yield from in_chunks(member_pieces(member, self._stored_header(index), frames))

    def read_native(self, index: int, decode_group: GroupDecoder | None = None) -> Iterator[bytes]:
        """Like `read`, but the Pixel Data is uncompressed, and each frame has its own checksum.

        Nothing else changes. `transcode`, from the member's syntax, sees to icon and offset tables.
        """
        if not self.is_compressed(index):
            yield from self.read(index, decode_group)
            return
        manifest, places = self._manifest, self._manifest.places[index]
        decoded = frames_in_order(places, decode_group or self._decode_original)
        frames = (
            manifest.groups[group].checked(slot, cells)
            for (group, slot), cells in zip(places, decoded, strict=True)
        )
        layout = manifest.members[index].layout
        yield from in_chunks(native_pieces(layout, self._stored_header(index), frames))

    def frame(self, index: int, number: int, decode_group: GroupDecoder | None = None) -> Frames:
        """The cells of one frame, for display. The group's checksums cover it, not the SHA-256."""
        group, slot = self._manifest.places[index][number]
        cells = (decode_group or self._decode_original)(group)[slot]
        return self._manifest.groups[group].checked(slot, cells)

    def codestream(
        self, index: int, number: int, rebuild_group: GroupRebuilder | None = None
    ) -> bytes:
        """One frame of a compressed member as it was received, its fragments joined."""
        if not self.is_compressed(index):
            raise ValueError("the member arrived uncompressed")
        group, slot = self._manifest.places[index][number]
        return b"".join(fragments_of((rebuild_group or self._rebuilder(None))(group)[slot]))

    def decode_motion(self, number: int) -> codec.Motion:
        """The edges that a group was lifted with."""
        return decode_motion(self._manifest, self._manifest.groups[number], self._layers(number))

    @cached_property
    def previews(self) -> tuple[PreviewRecord, ...]:
        return tuple(map(self.preview, range(self.preview_count)))

    def preview(self, index: int) -> PreviewRecord:
        """One of `previews`, without the work for the others."""
        return self._previews().record(index)

    def preview_header(self, index: int) -> bytes:
        """A preview's data set, in explicit little endian, with a Pixel Data of length zero."""
        return self._previews().header(index, pixel_size=0)

    def preview_groups_of(self, index: int) -> Sequence[int]:
        return groups_needed(frame.place for frame in self._manifest.previews[index])

    def decode_preview_group(self, number: int) -> Frames:
        group = self._manifest.groups[number]
        base = self._envelope.part(self._manifest.base_part(number), "a base layer")
        return decode_preview_cells(self._manifest, group, base)

    def read_preview(
        self, index: int, decode_preview_group: GroupDecoder | None = None
    ) -> Iterator[bytes]:
        """A preview's data set, in explicit little endian."""
        decode = decode_preview_group or self._decode_preview
        places = [frame.place for frame in self._manifest.previews[index]]
        yield from in_chunks(self._previews().pieces(index, frames_in_order(places, decode)))

    def preview_sources(self, index: int) -> list[int]:
        """For each frame of a preview, the frame of its source member that it stands for."""
        return [frame.sources[0].frame for frame in self._manifest.previews[index]]

    def preview_frame(
        self, index: int, number: int, decode_preview_group: GroupDecoder | None = None
    ) -> tuple[Frames, int]:
        """The cells of one frame of a preview, and its error bound."""
        frame = self._manifest.previews[index][number]
        cells = (decode_preview_group or self._decode_preview)(frame.place.group)[frame.place.slot]
        return frame.checked(cells), frame.bound

    def check(self, deep: bool = False, threads: int = 1) -> None:
        """Verify every byte of the file. With `deep`, also decode and prove all that it claims."""
        for number in range(len(self._envelope.entries)):
            self._envelope.part(number, f"part {number}")
        self._envelope.check_outer_bytes()
        if deep:
            from transfer_syntax.pack import verification

            verification.check_headers(self._manifest, self._envelope, self.header)
            verification.check_pixels(self._manifest, self._stored_header, self._layers, threads)
            for index in range(self.preview_count):
                self.preview_header(index)

    @cached_property
    def _headers(self) -> bytes:
        size = self._header_starts[-1]
        stored = self._envelope.part(HEADERS_PART, "the headers")
        return decompress(stored, "the headers", least=size, most=size)

    def _stored_header(self, index: int) -> bytes:
        index = range(len(self.members))[index]
        return self._headers[self._header_starts[index] : self._header_starts[index + 1]]

    def _layers(self, number: int) -> Layers:
        manifest, part = self._manifest, self._envelope.part
        return Layers(
            part(manifest.base_part(number), "a base layer"),
            part(manifest.enhancement_part(number), "an enhancement layer"),
            part(manifest.spare_bits_part(number), "the spare bits"),
            self._framing(number),
        )

    def _previews(self) -> "Previews":
        from transfer_syntax.preview.instances import Previews

        return Previews(self._manifest, self.header, self._preview_records)

    def _rebuild(self, number: int, decode: GroupDecoder) -> tuple[bytes, ...]:
        manifest = self._manifest
        group, cells = manifest.groups[number], decode(number)
        return rebuild_items(manifest, group, cells, self._framing(number))

    def _framing(self, number: int) -> bytes:
        if self.version == 1:
            return b""
        return self._envelope.part(self._manifest.framing_part(number), "the framing")

    def _rebuilder(self, decode: GroupDecoder | None) -> GroupRebuilder:
        rebuild = partial(self._rebuild, decode=decode or self.decode_group)
        return partial(self._once, "rebuilt", rebuild)

    def _decode_original(self, number: int) -> Frames:
        return self._once("original", self.decode_group, number)

    def _decode_preview(self, number: int) -> Frames:
        return self._once("preview", self.decode_preview_group, number)

    def _once(self, kind: str, load: Callable[[int], T], number: int) -> T:
        """Instances are mostly read in order, and neighbours share a group."""
        latest = self._latest.get(kind)
        if latest is None or latest[0] != number:
            latest = self._latest[kind] = number, load(number)
        loaded: T = latest[1]
        return loaded
