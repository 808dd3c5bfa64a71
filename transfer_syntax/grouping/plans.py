"""From the instances of a study to the packs that will hold them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from transfer_syntax.grouping.contrast import fingerprint
from transfer_syntax.grouping.facts import Facts
from transfer_syntax.grouping.frame_groups import (
    MAX_GROUP_FRAMES,
    FrameGroup,
    FrameRef,
    batches,
    object_groups,
    paired_groups,
    stack_depth,
    stack_groups,
)
from transfer_syntax.grouping.loops import Frame, find_loops, partition
from transfer_syntax.pixel_format import MAX_MEMBERS, PixelFormat
from transfer_syntax.records import InstanceRecord

# A pack's headers are inflated together, so a sequence with large ones takes several packs.
_HEADER_BUDGET = 1 << 25
# To read one of the volumes that share a pack, all are decoded.
_VOLUMES_BUDGET = 1 << 24
_NUMBERS = re.compile(r"[-\d\s.]+")


@dataclass(frozen=True)
class SequencePlan:
    """The content of one pack."""

    members: tuple[InstanceRecord, ...]
    dynamic: bool
    groups: tuple[FrameGroup, ...]


@dataclass(frozen=True)
class Grouping:
    """Where each instance of a study is to go."""

    sequences: list[SequencePlan]
    whole: list[InstanceRecord]
    """What the codec cannot take."""


def group(facts: Iterable[Facts]) -> Grouping:
    """Put each instance in exactly one place. The order of `facts` makes no difference."""
    ordered = sorted(facts, key=lambda one: (one.series, one.instance_number, one.record.digest))
    codable = [one for one in ordered if one.layout]
    alike = partition(codable, lambda one: (one.owner, one.record.sop_class_uid, _format(one)))
    return Grouping(
        sequences=[plan for instances in alike for plan in _plans(instances)],
        whole=[one.record for one in ordered if not one.layout],
    )


def _plans(instances: list[Facts]) -> Iterator[SequencePlan]:
    static, candidates = [], []
    for number, instance in enumerate(instances):
        if not instance.previewable:
            static.append(number)
        elif plan := _object_plan(instance):
            yield plan
        else:
            candidates.append(_as_one_frame(number, instance))
    for loop in loops_of_instances(candidates, instances):
        if len(loop) == 1:
            static.append(loop[0].source)
        else:
            yield from _loop_plans([instances[frame.source] for frame in loop])
    for stack in _stacks([instances[number] for number in sorted(static)]):
        yield from _stack_plans(stack)


def _stacks(instances: list[Facts]) -> list[list[Facts]]:
    """By series and kind. The echoes or inversion times of a single slice share one stack."""
    kinds = partition(instances, lambda one: (one.series, one.frames[0].kind))
    alone = [kind[0] for kind in kinds if len(kind) == 1]
    return [kind for kind in kinds if len(kind) > 1] + partition(alone, lambda one: one.series)


def _object_plan(instance: Facts) -> SequencePlan | None:
    """The plan for a multi-frame object in which time passes."""
    if len(instance.frames) == 1:
        return None
    loops = find_loops([Frame(*numbered) for numbered in enumerate(instance.frames)])
    if len(loops) == len(instance.frames):
        return None
    frames = [[FrameRef(0, frame.source) for frame in loop] for loop in loops]
    return _plan([instance], object_groups(frames, _format(instance)), dynamic=True)


def _as_one_frame(number: int, instance: Facts) -> Frame:
    """A volume can be one phase of a loop of volumes with the same slices."""
    first = instance.frames[0]
    if len(instance.frames) == 1:
        return Frame(number, first)
    return Frame(
        number,
        first._replace(
            kind=first.kind + _slices_of(instance),
            parameters=fingerprint([frame.parameters for frame in instance.frames]),
            doubt=max(frame.doubt for frame in instance.frames),
        ),
    )


def _slices_of(volume: Facts) -> str:
    return fingerprint([[round(x, 1) + 0.0 for x in frame.place] for frame in volume.frames])


def loops_of_instances(frames: list[Frame], instances: list[Facts]) -> list[list[Frame]]:
    """First within each series. What is alone there may be a phase that has its own series."""
    loops = [
        loop
        for series in partition(frames, lambda frame: instances[frame.source].series)
        for loop in find_loops(series)
    ]
    alone = sorted((loop[0] for loop in loops if len(loop) == 1), key=lambda frame: frame.source)
    named_alike = partition(
        alone, lambda frame: _NUMBERS.sub("", instances[frame.source].series_description)
    )
    joined = [loop for series in named_alike for loop in find_loops(series, across_series=True)]
    return [loop for loop in loops if len(loop) > 1] + joined


def _loop_plans(loop: list[Facts]) -> Iterator[SequencePlan]:
    pixel_format, slices = _format(loop[0]), len(loop[0].frames)
    size = 2 if slices > 1 else max(2, min(MAX_MEMBERS, _members_in_budget(loop)) // 2 * 2)
    for members in batches(loop, size):
        cut = stack_groups if len(members) == 1 else paired_groups
        yield _plan(members, cut(_slice_by_slice(members), pixel_format), dynamic=True)


def _stack_plans(stack: list[Facts]) -> Iterator[SequencePlan]:
    pixel_format = _format(stack[0])
    slices = along_the_normal([one for one in stack if len(one.frames) == 1])
    size = max(1, min(stack_depth(pixel_format), _members_in_budget(stack)))
    volumes = partition((one for one in stack if len(one.frames) > 1), _slices_of)
    for members in batches(slices, size) + [part for one in volumes for part in _together(one)]:
        yield _plan(members, stack_groups(_slice_by_slice(members), pixel_format), dynamic=False)


def _together(volumes: list[Facts]) -> list[Sequence[Facts]]:
    """Volumes with the same slices predict each other, whatever it is that differs."""
    first = volumes[0]
    fitting = _VOLUMES_BUDGET // (len(first.frames) * _format(first).frame_size)
    size = min(fitting, MAX_GROUP_FRAMES, _members_in_budget(volumes))
    return batches(volumes, max(1, size) if first.frames[0].place else 1)


def _slice_by_slice(members: Sequence[Facts]) -> list[FrameRef]:
    slices = range(len(members[0].frames))
    return [FrameRef(member, z) for z in slices for member in range(len(members))]


def along_the_normal(slices: list[Facts]) -> list[Facts]:
    """Parallel slices by depth, the way their numbers run: late ones then change few packs."""
    if not slices or not all(one.frames[0].place for one in slices):
        return slices
    places = np.array([one.frames[0].place for one in slices])
    if not np.allclose(places[:, 3:], places[0, 3:], atol=0.01):
        return slices
    depths = places[:, :3] @ np.cross(places[0, 3:6], places[0, 6:])
    direction = 1 if depths[-1] >= depths[0] else -1
    return [slices[index] for index in np.argsort(direction * depths, kind="stable")]


def _members_in_budget(instances: list[Facts]) -> int:
    return _HEADER_BUDGET // max(one.layout.header_size for one in instances if one.layout)


def _format(instance: Facts) -> PixelFormat:
    assert instance.layout is not None
    return instance.layout.pixel_format


def _plan(members: Sequence[Facts], groups: list[FrameGroup], *, dynamic: bool) -> SequencePlan:
    return SequencePlan(tuple(member.record for member in members), dynamic, tuple(groups))
