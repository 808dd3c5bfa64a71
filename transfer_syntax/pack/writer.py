"""Writing a pack, one group of frames at a time."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.dataset.scan import Scan, scan
from transfer_syntax.dataset.streams import FileSpan
from transfer_syntax.errors import DatasetError, PackError
from transfer_syntax.grouping.frame_groups import FrameRef
from transfer_syntax.grouping.plans import SequencePlan
from transfer_syntax.pack import envelope
from transfer_syntax.pack.compression import compress
from transfer_syntax.pack.layers import GroupEncoder
from transfer_syntax.pack.manifest import (
    FIRST_BASE_PART,
    PARTS_PER_GROUP,
    Manifest,
    Member,
    write_manifest,
)
from transfer_syntax.pixel_format import Frames, pixel_layout
from transfer_syntax.records import InstanceFile, InstanceRecord

_PAPER_PSNR_TARGET_FOR_CT = 50
_LAYER_MEMORY = 1 << 23


class _Source(NamedTuple):
    file: InstanceFile
    member: Member
    scan: Scan
    header: bytes


def write_pack(
    plan: SequencePlan,
    files: Mapping[str, InstanceFile],
    out: BinaryIO,
    profile: str = "archive",
    **codec_options: Any,
) -> None:
    """`files` has every member of the plan, by digest. `Pack.check` proves the result."""
    sources = [_open_source(record, files[record.digest]) for record in plan.members]
    first = sources[0]
    if profile == "paper" and first.scan.text(tags.MODALITY) == "CT":
        codec_options = {"psnr_target": _PAPER_PSNR_TARGET_FOR_CT} | codec_options
    encoder = GroupEncoder(first.member.layout.pixel_format, plan.dynamic, profile, codec_options)
    groups, base_entries, later_entries = [], [], []
    # The manifest goes first but is known last, so both layers wait in spill files.
    with _spill_file(out) as base, _spill_file(out) as later:
        for planned in plan.groups:
            group, layers = encoder.encode(planned, _read_cells(planned.frames, sources))
            groups.append(group)
            base_entries.append(_append(base, layers.base))
            later_entries += [_append(later, layers.enhancement), _append(later, layers.spare_bits)]
        members = tuple(source.member for source in sources)
        leading = [
            compress(write_manifest(Manifest(profile, plan.dynamic, members, tuple(groups)))),
            compress(b"".join(source.header for source in sources)),
        ]
        entries = [*map(envelope.entry_of, leading), *base_entries, *later_entries]
        assert len(entries) == FIRST_BASE_PART + PARTS_PER_GROUP * len(groups)
        out.write(envelope.front(first.scan, 1, entries))
        out.writelines(map(envelope.fragment, leading))
        for layer in (base, later):
            layer.seek(0)
            shutil.copyfileobj(layer, out)
    out.write(envelope.DELIMITER)


def _spill_file(out: BinaryIO) -> IO[bytes]:
    """Nameless, and beside the pack: that disk is meant for patients' data and has the room."""
    name = getattr(out, "name", None)
    folder = Path(name).parent if isinstance(name, str | Path) else None
    return tempfile.SpooledTemporaryFile(_LAYER_MEMORY, dir=str(folder) if folder else None)


def _append(layer: IO[bytes], part: bytes) -> envelope.Entry:
    layer.write(envelope.fragment(part))
    return envelope.entry_of(part)


def _open_source(record: InstanceRecord, file: InstanceFile) -> _Source:
    with file.path.open("rb") as stream:
        data = FileSpan(stream.fileno(), file.offset, record.size)
        try:
            found = scan(data, record.transfer_syntax_uid, STORED_LIMITS)
        except DatasetError as error:
            raise PackError(f"cannot pack {file.path.name}: {error}") from error
        layout = pixel_layout(record, found, record.size)
        if layout is None:
            raise PackError(f"cannot pack {file.path.name}: it is not the image that was planned")
        header = data[: layout.start] + data[layout.start + layout.size :]
    return _Source(file, Member(record, layout), found, header)


def _read_cells(frames: Sequence[FrameRef], sources: list[_Source]) -> Frames:
    pixel_format = sources[0].member.layout.pixel_format
    cells = np.empty((len(frames), pixel_format.rows, pixel_format.columns), pixel_format.dtype)
    for target, frame in zip(cells, frames, strict=True):
        file, (_, layout), _, _ = sources[frame.member]
        with file.path.open("rb") as stream:
            stream.seek(file.offset + layout.start + frame.frame * pixel_format.frame_size)
            if stream.readinto(target.data) != pixel_format.frame_size:
                raise PackError(f"cannot pack {file.path.name}: it is shorter than recorded")
        if layout.big_endian:
            target.byteswap(inplace=True)
    return cells
