"""Originals, previews and quick looks out of one pack, decoded by the workers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from gmctf_node.archive.errors import DamagedError, UnavailableError
from gmctf_node.archive.model import StoredInstance, View
from gmctf_node.archive.reading.lookahead import Lookahead
from gmctf_node.archive.storage.faults import OTHER_CONTENT, reading
from gmctf_node.archive.workers.decoding import Form, Group
from gmctf_node.archive.workers.group_cache import GroupCache
from transfer_syntax import DecodedFrame, InstanceRecord, Pack
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, Buffer
from transfer_syntax.pixel_format import Frames
from transfer_syntax.preview.quick import QUICK_SYNTAX, QuickInstance, QuickLook, preview_uid_of
from transfer_syntax.transcoding.image import Image
from transfer_syntax.transcoding.pixel_codecs import decode_frame
from transfer_syntax.transcoding.pixel_data import Runner


def read_members(groups: GroupCache, path: Path, pack: Pack) -> Callable[[int], Iterator[bytes]]:
    """Gives the received bytes of a member, for a pack that the index does not list."""
    lookahead = Lookahead(groups)

    def read(index: int) -> Iterator[bytes]:
        decoders = (_decoder(lookahead, path, form) for form in (Form.CELLS, Form.CODESTREAMS))
        with reading(path):
            yield from pack.read(index, *decoders)

    return read


class PackFile:
    """An open pack, as `InstanceReader` uses it. `SingleFile` is the same for one instance."""

    def __init__(self, path: Path, lookahead: Lookahead, look: QuickLook, run: Runner) -> None:
        self.path, self.pack = path, Pack.open(path)
        self.close = self.pack.close
        self._look, self._run = look, run
        self._cells, self._preview_cells, self._codestreams = (
            _decoder(lookahead, path, form) for form in (Form.CELLS, Form.PREVIEW, Form.CODESTREAMS)
        )
        self._last_quick: tuple[int, QuickInstance] | None = None

    def record(self, original: StoredInstance) -> InstanceRecord:
        return self.pack.members[self._member(original)]

    def read(self, instance: StoredInstance) -> Iterator[bytes]:
        member = self._member(instance)
        if instance.is_quick_look:
            count = self.pack.preview(member).frame_count
            frames = (self._preview_frame(member, index)[0] for index in range(count))
            return self._quick(member).read(frames, self._run)
        if instance.is_preview:
            return self.pack.read_preview(member, self._preview_cells)
        return self.pack.read(member, self._cells, self._codestreams)

    def read_for_conversion(self, instance: StoredInstance) -> Iterator[bytes]:
        """Frames that arrived compressed are not compressed again only to be decoded."""
        if instance.is_preview:
            return self.read(instance)
        return self.pack.read_native(self._member(instance), self._cells)

    def header(self, instance: StoredInstance) -> Buffer:
        member = self._member(instance)
        if instance.is_quick_look:
            return self._quick(member).header()
        return (self.pack.preview_header if instance.is_preview else self.pack.header)(member)

    def frame_syntax(self, instance: StoredInstance) -> str:
        is_compressed = not instance.is_preview and self.pack.is_compressed(self._member(instance))
        if is_compressed or instance.is_quick_look:
            return instance.transfer_syntax_uid
        return EXPLICIT_LITTLE_ENDIAN

    def frame(self, instance: StoredInstance, image: Image, index: int) -> bytes:
        member = self._member(instance)
        if instance.is_quick_look:
            return self._quick(member).frame(self._preview_frame(member, index)[0], self._run)
        if instance.is_preview:
            return self._preview_frame(member, index)[0].tobytes()
        if self.pack.is_compressed(member):
            return self.pack.codestream(member, index, self._codestreams)
        return self.pack.frame(member, index, self._cells).tobytes()

    def decoded(self, instance: StoredInstance, image: Image, index: int) -> DecodedFrame | None:
        """None where only `frame` leads to the pixels."""
        if instance.is_preview:
            return None
        cells = self.pack.frame(self._member(instance), index, self._cells)
        return DecodedFrame(cells, image.photometric)

    def derived(
        self, instance: StoredInstance, image: Image, index: int, view: View
    ) -> tuple[DecodedFrame, int] | None:
        place: tuple[int, int] | None = (self._member(instance), index)
        if place and not instance.is_preview:
            place = self._preview_places.get(place)
        if place is None:
            return None
        cells, bound = self._preview_frame(*place)
        if view is View.PREVIEW:
            return DecodedFrame(cells, image.photometric), bound
        quick, cell = self._quick(place[0]), image.cell
        rows, columns = map(self._look.side, cells.shape)
        small = replace(image, cell=replace(cell, rows=rows, columns=columns))
        values = self._run(decode_frame, quick.frame(cells, self._run), small, QUICK_SYNTAX).pixels
        # Its error can carry a value past what Bits Stored holds.
        lowest = -(1 << cell.bits_stored - 1) if cell.signed else 0
        values = values.clip(lowest, lowest + (1 << cell.bits_stored) - 1)
        return DecodedFrame(cell.cells(values), image.photometric), quick.bound

    @cached_property
    def _preview_places(self) -> dict[tuple[int, int], tuple[int, int]]:
        """Preview and frame, by the member and frame that they stand for."""
        return {
            (preview.source, source_frame): (number, index)
            for number, preview in enumerate(self.pack.previews)
            for index, source_frame in enumerate(self.pack.preview_sources(number))
        }

    def _preview_frame(self, number: int, index: int) -> tuple[Frames, int]:
        return self.pack.preview_frame(number, index, self._preview_cells)

    def _quick(self, number: int) -> QuickInstance:
        if self._last_quick is None or self._last_quick[0] != number:
            self._last_quick = number, self._look.of(self.pack.preview_header(number))
        return self._last_quick[1]

    def _member(self, instance: StoredInstance) -> int:
        place, uid = slice(instance.member, instance.member + 1), instance.sop_instance_uid
        if not instance.is_preview:
            is_held = [record.digest for record in self.pack.members[place]] == [instance.digest]
        else:
            listed = preview_uid_of(uid) if instance.is_quick_look else uid
            numbers = range(self.pack.preview_count)[place]
            is_held = [self.pack.preview(each).sop_instance_uid for each in numbers] == [listed]
        if not is_held:
            raise DamagedError(OTHER_CONTENT)
        if instance.is_quick_look:
            preview = self.pack.preview(instance.member)
            if self._look.instance_uid(preview.sop_instance_uid, preview.bound) != uid:
                raise UnavailableError("the quick look has changed, since it was packed anew")
        return instance.member


def _decoder(lookahead: Lookahead, path: Path, form: Form) -> Callable[[int], Any]:
    return lambda number: lookahead.decoded(Group(path, number, form))
