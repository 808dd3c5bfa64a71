"""Reading the instances that go into a pack: each one's header, and any of its frames."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.dataset.scan import Scan, scan
from transfer_syntax.dataset.streams import FileSpan
from transfer_syntax.errors import DatasetError, PackError
from transfer_syntax.grouping.frame_groups import FrameRef
from transfer_syntax.jpeg import pixel_data
from transfer_syntax.jpeg.errors import CodestreamError
from transfer_syntax.pack.manifest import Member
from transfer_syntax.pack.members import stored_header
from transfer_syntax.pixel_format import Frames, pixel_layout
from transfer_syntax.records import InstanceFile, InstanceRecord


class Input(NamedTuple):
    """An instance on its way into a pack. Its frames stay in the file until they are coded."""

    file: InstanceFile
    member: Member
    scan: Scan
    header: bytes
    frame_spans: list[slice]

    @classmethod
    def open(cls, record: InstanceRecord, file: InstanceFile) -> Self:
        with file.path.open("rb") as stream:
            data = FileSpan(stream.fileno(), file.offset, record.size)
            try:
                found = scan(data, record.transfer_syntax_uid, STORED_LIMITS)
                layout = pixel_layout(record, found, data)
                if layout is None:
                    raise _cannot_pack(file, "it is not the image that was planned")
                if layout.encapsulated:
                    spans = pixel_data.frame_spans(data, layout)
                else:
                    size = layout.pixel_format.frame_size
                    starts = range(layout.start, layout.start + layout.size, size)
                    spans = [slice(start, start + size) for start in starts]
            except (DatasetError, CodestreamError) as error:
                raise _cannot_pack(file, error) from error
            return cls(file, Member(record, layout), found, stored_header(layout, data), spans)

    def frame(self, number: int) -> tuple[Frames, bytes]:
        """Its cells, and its framing if it is compressed."""
        span, layout = self.frame_spans[number], self.member.layout
        with self.file.path.open("rb") as stream:
            stream.seek(self.file.offset + span.start)
            stored = stream.read(span.stop - span.start)
        if len(stored) < span.stop - span.start:
            raise _cannot_pack(self.file, "it is shorter than recorded")
        pixel_format = layout.pixel_format
        if layout.encapsulated:
            try:
                return pixel_data.take_apart(stored, pixel_format)
            except CodestreamError as error:
                raise _cannot_pack(self.file, error) from error
        cells = np.frombuffer(stored, pixel_format.dtype).reshape(pixel_format.rows, -1)
        return cells.byteswap() if layout.big_endian else cells, b""


def read_frames(frames: Sequence[FrameRef], inputs: list[Input]) -> tuple[Frames, list[bytes]]:
    """The cells of a group, and the framing of each frame."""
    cells, framings = zip(*(inputs[member].frame(number) for member, number in frames), strict=True)
    return np.stack(cells), list(framings)


def _cannot_pack(file: InstanceFile, cause: object) -> PackError:
    return PackError(f"cannot pack {file.path.name}: {cause}")
