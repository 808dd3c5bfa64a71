"""Reading a pack. Nothing in the file is trusted, even where its checksums hold."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO, Self

import codec
from transfer_syntax.dataset.streams import in_chunks
from transfer_syntax.errors import require
from transfer_syntax.pack import verification
from transfer_syntax.pack.compression import decompress
from transfer_syntax.pack.envelope import Envelope
from transfer_syntax.pack.frame_order import GroupDecoder, frames_in_order, groups_needed
from transfer_syntax.pack.layers import Layers, decode_cells, decode_motion, decode_preview_cells
from transfer_syntax.pack.manifest import (
    FIRST_BASE_PART,
    HEADERS_PART,
    MANIFEST_PART,
    MAX_MANIFEST_SIZE,
    PARTS_PER_GROUP,
    read_manifest,
)
from transfer_syntax.pack.members import member_pieces, without_pixels
from transfer_syntax.pixel_format import Frames
from transfer_syntax.preview.instances import Previews
from transfer_syntax.records import InstanceRecord, PreviewRecord
from transfer_syntax.uids import PACK_TRANSFER_SYNTAXES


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
        manifest = read_manifest(
            decompress(stored, "the manifest", least=1, most=MAX_MANIFEST_SIZE)
        )
        part_count = FIRST_BASE_PART + PARTS_PER_GROUP * len(manifest.groups)
        require(len(envelope.entries) == part_count, "directory and manifest disagree")
        self._manifest = manifest
        self._header_starts = [0, *accumulate(member.header_size for member in manifest.members)]
        self._last_decoded: dict[bool, tuple[int, Frames]] = {}
        self.uid: str = envelope.uid
        self.version: int = envelope.version
        self.transfer_syntax_uid: str = PACK_TRANSFER_SYNTAXES[envelope.version]
        self.profile: str = manifest.profile
        self.dynamic: bool = manifest.dynamic
        self.members: tuple[InstanceRecord, ...] = tuple(one.record for one in manifest.members)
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

    def header(self, index: int) -> bytes:
        """A member's data set with a Pixel Data of length zero."""
        return without_pixels(self._manifest.members[index], self._stored_header(index))

    def groups_of(self, index: int) -> Sequence[int]:
        """The groups that `read` will ask for, in the order of first need."""
        return groups_needed(self._manifest.places[index])

    def decode_group(self, number: int) -> Frames:
        return decode_cells(self._manifest, self._manifest.groups[number], self._layers(number))

    def read(self, index: int, decode_group: GroupDecoder | None = None) -> Iterator[bytes]:
        """A member's exact data set. Its SHA-256 is checked before the last chunk is given."""
        frames = frames_in_order(
            self._manifest.places[index], decode_group or self._decode_original
        )
        member = self._manifest.members[index]
        yield from in_chunks(member_pieces(member, self._stored_header(index), frames))

    def frame(self, index: int, number: int, decode_group: GroupDecoder | None = None) -> Frames:
        """The cells of one frame, for display. The group's checksums cover it, not the SHA-256."""
        group, slot = self._manifest.places[index][number]
        cells: Frames = (decode_group or self._decode_original)(group)[slot]
        return cells

    def decode_motion(self, number: int) -> codec.Motion:
        """The edges that a group was lifted with."""
        return decode_motion(self._manifest, self._manifest.groups[number], self._layers(number))

    @cached_property
    def previews(self) -> tuple[PreviewRecord, ...]:
        return self._previews().records()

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

    def check(self, deep: bool = False) -> None:
        """Verify every byte of the file. With `deep`, also decode and prove all that it claims."""
        for number in range(len(self._envelope.entries)):
            self._envelope.part(number, f"part {number}")
        self._envelope.check_outer_bytes()
        if deep:
            verification.check_headers(self._manifest, self._envelope, self.header)
            verification.check_pixels(
                self._manifest, self._stored_header, self.decode_group, self.decode_preview_group
            )
            for index in range(len(self.previews)):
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
        )

    def _previews(self) -> Previews:
        return Previews(self._manifest, self.header)

    def _decode_original(self, number: int) -> Frames:
        return self._decode_once(number, preview=False)

    def _decode_preview(self, number: int) -> Frames:
        return self._decode_once(number, preview=True)

    def _decode_once(self, number: int, *, preview: bool) -> Frames:
        """Instances are mostly read in order, and neighbours share a group."""
        last = self._last_decoded.get(preview)
        if last is None or last[0] != number:
            decode = self.decode_preview_group if preview else self.decode_group
            last = self._last_decoded[preview] = number, decode(number)
        return last[1]
