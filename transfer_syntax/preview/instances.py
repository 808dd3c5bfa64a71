"""The previews of one pack: their identity, header and pixels (docs/format.md 5.8)."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes, text_attribute
from transfer_syntax.dataset.encoding import EXPLICIT, encoding_of
from transfer_syntax.dataset.parser import STORED_LIMITS, parse
from transfer_syntax.dataset.scan import scan
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.errors import DatasetError, PackError, require
from transfer_syntax.pack.manifest import Manifest, PreviewFrame
from transfer_syntax.pixel_format import Frames
from transfer_syntax.preview.enhanced import adapt_functional_groups
from transfer_syntax.preview.marks import Derivation, SourceFrame, mark_as_preview
from transfer_syntax.records import PreviewRecord
from transfer_syntax.uids import ENHANCED_CLASSES, preview_uid

_FRAME_NUMBER = struct.Struct("<H")


@dataclass(frozen=True)
class Previews:
    manifest: Manifest
    header_of: Callable[[int], bytes]
    known: dict[int, PreviewRecord]
    """The records that have been made so far. Each takes a scan of its source's header."""

    def record(self, index: int) -> PreviewRecord:
        if index not in self.known:
            self.known[index] = self._record(self.manifest.previews[index])
        return self.known[index]

    def header(self, index: int, pixel_size: int) -> bytes:
        """All that stands before the pixel values."""
        frames = self.manifest.previews[index]
        member = frames[0].sources[0].member
        record, layout = self.manifest.members[member]
        header = self.header_of(member)
        with _as_pack_error():
            tree = parse(header, encoding_of(header, record.transfer_syntax_uid), private=False)
        attributes: Attributes = {tag: tree[tag] for tag in tree if tag < tags.PIXEL_GROUP_START}
        derivations = [self._derivation(frame) for frame in frames]
        if record.sop_class_uid in ENHANCED_CLASSES:
            series_of = {
                self.manifest.members[number].record.sop_instance_uid: self._series_uid(number)
                for number in {source.member for frame in frames for source in frame.sources}
            }
            adapt_functional_groups(attributes, derivations, series_of)
        else:
            require(layout.frame_count == 1, "a classic image has several frames")
            if tags.NUMBER_OF_FRAMES in attributes:  # some scanners write 0
                attributes[tags.NUMBER_OF_FRAMES] = text_attribute(b"IS", "1")
        mark_as_preview(attributes, derivations)
        identity = self.record(index)
        attributes[tags.SOP_INSTANCE_UID] = text_attribute(b"UI", identity.sop_instance_uid)
        attributes[tags.SERIES_INSTANCE_UID] = text_attribute(b"UI", identity.series_instance_uid)
        vr = b"OB" if layout.pixel_format.bits_allocated == 8 else b"OW"
        return serialise(attributes, EXPLICIT) + EXPLICIT.head(tags.PIXEL_DATA, vr, pixel_size)

    def pieces(self, index: int, decoded: Iterator[Frames]) -> Iterator[bytes]:
        frames = self.manifest.previews[index]
        size = len(frames) * self.manifest.pixel_format.frame_size
        yield self.header(index, size + size % 2)
        for frame, cells in zip(frames, decoded, strict=True):
            yield frame.checked(cells).tobytes()
        yield bytes(size % 2)

    def _record(self, frames: list[PreviewFrame]) -> PreviewRecord:
        member = frames[0].sources[0].member
        content = [b"instance"]
        for frame in frames:
            for source in frame.sources:
                digest = self.manifest.members[source.member].record.digest
                content += (bytes.fromhex(digest), _FRAME_NUMBER.pack(source.frame))
            content.append(frame.digest)
        return PreviewRecord(
            sop_class_uid=self.manifest.members[member].record.sop_class_uid,
            sop_instance_uid=preview_uid(b"".join(content)),
            series_instance_uid=preview_uid(b"series" + self._series_uid(member).encode()),
            source=member,
            frame_count=len(frames),
            bound=max(frame.bound for frame in frames),
        )

    def _series_uid(self, member: int) -> str:
        syntax = self.manifest.members[member].record.transfer_syntax_uid
        with _as_pack_error():
            return scan(self.header_of(member), syntax, STORED_LIMITS).text(
                tags.SERIES_INSTANCE_UID
            )

    def _derivation(self, frame: PreviewFrame) -> Derivation:
        records = [self.manifest.members[source.member].record for source in frame.sources]
        sources = tuple(
            SourceFrame(record.sop_class_uid, record.sop_instance_uid, source.frame)
            for record, source in zip(records, frame.sources, strict=True)
        )
        return Derivation(sources, frame.bound)


@contextmanager
def _as_pack_error() -> Iterator[None]:
    try:
        yield
    except DatasetError as error:
        raise PackError(f"damaged pack: in a member, {error}") from error
