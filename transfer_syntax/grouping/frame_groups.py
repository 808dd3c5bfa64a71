"""Cutting a pack's frames into groups: the units that are coded, decoded and cached."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from transfer_syntax.pixel_format import PixelFormat

T = TypeVar("T")

MAX_GROUP_FRAMES = 64
# Each takes about a fifth of a second to decode, which bounds the wait for a first image.
_LOOP_GROUP_PIXELS = 24 * 512 * 512
_STACK_GROUP_PIXELS = 16 * 512 * 512
READ_AHEAD_SIZE = 1 << 26
"""The bytes of decoded frames that a reader holds until their turn comes."""


class FrameRef(NamedTuple):
    """Names one frame of one member of a pack."""

    member: int
    frame: int


@dataclass(frozen=True)
class FrameGroup:
    """Frames that are to be coded together, in this order."""

    frames: tuple[FrameRef, ...]
    paired: bool
    """Frames 0 and 1, 2 and 3, ... follow each other in time and share a preview frame."""


def batches(things: Sequence[T], size: int) -> list[Sequence[T]]:
    return [things[start : start + size] for start in range(0, len(things), size)]


def stack_depth(pixel_format: PixelFormat) -> int:
    return max(1, min(MAX_GROUP_FRAMES, _STACK_GROUP_PIXELS // pixel_format.frame_pixels))


def stack_groups(frames: Sequence[FrameRef], pixel_format: PixelFormat) -> list[FrameGroup]:
    return [FrameGroup(tuple(part), False) for part in batches(frames, stack_depth(pixel_format))]


def paired_groups(frames: Sequence[FrameRef], pixel_format: PixelFormat) -> list[FrameGroup]:
    """As few groups as fit, of about equal length, and no pair is parted."""
    most_frames = min(MAX_GROUP_FRAMES, _LOOP_GROUP_PIXELS // pixel_format.frame_pixels)
    pairs = -(-len(frames) // 2)
    count = -(-pairs // max(1, most_frames // 2))
    return [FrameGroup(tuple(part), True) for part in batches(frames, 2 * -(-pairs // count))]


def object_groups(loops: list[list[FrameRef]], pixel_format: PixelFormat) -> list[FrameGroup]:
    """The groups of one multi-frame object that holds at least one real loop.

    A group is normally one slice through time. In a large object that is ordered by phase, a
    reader would then need all groups for each phase. There a group is instead the same two phases
    of neighbouring slices, and is needed twice at most.
    """
    groups = [
        group for loop in loops if len(loop) > 1 for group in paired_groups(loop, pixel_format)
    ]
    unpaired = [loop[0] for loop in loops if len(loop) == 1]
    widest = max(max(group.frames).frame - min(group.frames).frame for group in groups)
    if widest * pixel_format.frame_size > READ_AHEAD_SIZE:
        pairs = sorted(
            (pair for loop in loops for pair in batches(loop, 2) if len(pair) == 2), key=min
        )
        groups = paired_groups([frame for pair in pairs for frame in pair], pixel_format)
        unpaired = [loop[-1] for loop in loops if len(loop) % 2]
    groups += stack_groups(sorted(unpaired), pixel_format)
    return sorted(groups, key=lambda group: min(group.frames))
