"""Writing a pack, one group of frames at a time."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import IO, Any, BinaryIO

import codec
from transfer_syntax.dataset import tags
from transfer_syntax.grouping.frame_groups import FrameGroup
from transfer_syntax.grouping.plans import SequencePlan
from transfer_syntax.pack import envelope
from transfer_syntax.pack.compression import compress
from transfer_syntax.pack.inputs import Input, read_frames
from transfer_syntax.pack.layers import GroupEncoder, Layers
from transfer_syntax.pack.manifest import Group, Manifest, write_manifest
from transfer_syntax.pack.threads import in_order
from transfer_syntax.records import InstanceFile

_PAPER_PSNR_TARGET_FOR_CT = 50
# The search is narrowest and the masks are sparsest. The stated bound is measured, as ever.
_QUICKEST_PAPER_OPTIONS = {"radius": 1, "smoothing": False, "psnr_target": 40}
_LAYER_MEMORY = 1 << 23


def write_pack(
    plan: SequencePlan,
    files: Mapping[str, InstanceFile],
    out: BinaryIO,
    profile: str = "archive",
    *,
    threads: int = 1,
    **codec_options: Any,
) -> None:
    """`files` has every member of the plan, by digest. `Pack.check` proves the result.

    The pack has the lowest version that can hold it. `threads` changes none of its bytes.
    """
    inputs = [Input.open(record, files[record.digest]) for record in plan.members]
    if profile == "paper" and inputs[0].scan.text(tags.MODALITY) == "CT":
        codec_options = {"psnr_target": _PAPER_PSNR_TARGET_FOR_CT} | codec_options
    encoder = GroupEncoder(
        inputs[0].member.layout.pixel_format, plan.dynamic, profile, codec_options
    )
    version = max(codec.stream_version(profile), *map(_least_version, inputs))
    _write(plan.groups, inputs, encoder, version, out, threads)


def write_preview_pack(
    plan: SequencePlan, files: Sequence[InstanceFile], out: BinaryIO, threads: int = 1
) -> None:
    """A version 1 pack for a client that takes previews from no other, made as fast as can be.

    `files` stand for the plan's members, in order, and are uncompressed.
    """
    inputs = [Input.open(file.record, file) for file in files]
    pixel_format = inputs[0].member.layout.pixel_format
    encoder = GroupEncoder(pixel_format, plan.dynamic, "paper", _QUICKEST_PAPER_OPTIONS)
    _write(plan.groups, inputs, encoder, 1, out, threads)


def _least_version(member: Input) -> int:
    """A reader of version 1 takes a Number of Frames of 0 for a contradiction."""
    counts_frames = member.scan.integer(tags.NUMBER_OF_FRAMES, 1) > 0
    return 1 if counts_frames and not member.member.layout.encapsulated else 2


def _write(
    planned: Sequence[FrameGroup],
    inputs: list[Input],
    encoder: GroupEncoder,
    version: int,
    out: BinaryIO,
    threads: int,
) -> None:
    def encode(group: FrameGroup) -> tuple[Group, Layers]:
        return encoder.encode(group, *read_frames(group.frames, inputs))

    groups, base_entries, later_entries = [], [], []
    # The manifest goes first but is known last, so both layers wait in spill files.
    with (
        _spill_file(out) as base,
        _spill_file(out) as later,
        closing(in_order(encode, planned, threads)) as encoded,
    ):
        for group, layers in encoded:
            groups.append(group)
            base_entries.append(_append(base, layers.base))
            later_entries += [_append(later, layers.enhancement), _append(later, layers.spare_bits)]
            if version > 1:
                later_entries.append(_append(later, layers.framing))
        members = tuple(one.member for one in inputs)
        manifest = Manifest(version, encoder.profile, encoder.dynamic, members, tuple(groups))
        leading = [
            compress(write_manifest(manifest)),
            compress(b"".join(one.header for one in inputs)),
        ]
        entries = [*map(envelope.entry_of, leading), *base_entries, *later_entries]
        out.write(envelope.front(inputs[0].scan, version, entries))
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
