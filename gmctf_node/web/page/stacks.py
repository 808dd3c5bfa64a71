"""A study as the player shows it: stacks of slices, each slice a loop of frames.

What makes a loop is decided by the same code that groups instances for packing.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from gmctf_node.archive.errors import ConversionError, DamagedError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.pixels import Pixels
from gmctf_node.archive.reading.reader import InstanceReader
from transfer_syntax import Facts, InstanceRecord, read_facts
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, parse_integer, text_of
from transfer_syntax.dataset.encoding import EXPLICIT, EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.grouping.frame_facts import UNKNOWN_FRAME, Clock
from transfer_syntax.grouping.loops import Frame, partition
from transfer_syntax.grouping.plans import along_the_normal, loops_of_instances
from transfer_syntax.pixel_format import MAX_MEMBER_FRAMES

_FRAME_TIME = 0x00181063


class FrameReference(NamedTuple):
    """Names one frame of a study."""

    sop_instance_uid: str
    frame: int


@dataclass(frozen=True)
class Stack:
    """The slices that the player shows together."""

    key: str
    """Changes with the frames, so a page that is out of date cannot show the wrong ones."""
    patient: str
    series: int
    modality: str
    description: str
    frame_milliseconds: float | None
    slices: list[list[FrameReference]]


class Layout(NamedTuple):
    """A study's stacks, and how many of its instances are in none."""

    stacks: list[Stack]
    unreadable: int
    without_pixels: int


@dataclass(frozen=True)
class _ImageInstance:
    facts: Facts
    patient: str
    modality: str
    shape: tuple[int, ...]
    frame_milliseconds: int


class _Loop(NamedTuple):
    owner: _ImageInstance  # of the first frame
    frames: list[Frame]
    references: list[FrameReference]


def lay_out(reader: InstanceReader, instances: Sequence[StoredInstance]) -> Layout:
    images, unreadable = [], 0
    for instance in instances:
        try:
            if image := _read(reader, instance):
                images.append(image)
        except (DamagedError, ConversionError):
            unreadable += 1
    images.sort(key=lambda one: (one.facts.series, one.facts.instance_number))
    alike = partition(images, lambda one: (one.patient, one.modality, one.shape))
    stacks = [_stack(loops) for part in alike for loops in _stacked(_loops(part))]
    stacks.sort(key=lambda stack: stack.series)
    return Layout(stacks, unreadable, len(instances) - len(images) - unreadable)


def _read(reader: InstanceReader, instance: StoredInstance) -> _ImageInstance | None:
    pixels = Pixels(reader, instance)
    image, text = pixels.image, partial(text_of, pixels.attributes)
    if not (pixels.count and image.cell.frame_pixels):
        return None
    # Grouping reads only what the codec could take, so show it the image as an uncompressed one.
    header = serialise(pixels.attributes | {tags.PIXEL_DATA: Attribute(b"OW")}, EXPLICIT)
    identity = instance.sop_class_uid, instance.sop_instance_uid, EXPLICIT_LITTLE_ENDIAN
    record = InstanceRecord(*identity, "", len(header) + image.size, 0, "")
    facts = read_facts(record, header)
    if facts.layout is None:
        description = pixels.attributes.get(tags.SERIES_DESCRIPTION, Attribute(b"LO"))
        facts = Facts(
            record,
            frames=(UNKNOWN_FRAME,) * min(image.frame_count, MAX_MEMBER_FRAMES),
            series=(parse_integer(text(tags.SERIES_NUMBER)), instance.series_instance_uid),
            series_description=description.text(text(tags.SPECIFIC_CHARACTER_SET)),
            instance_number=parse_integer(text(tags.INSTANCE_NUMBER)),
        )
    interval = parse_integer(text(_FRAME_TIME))
    return _ImageInstance(facts, instance.patient_key, text(tags.MODALITY), image.shape, interval)


def _loops(images: list[_ImageInstance]) -> list[_Loop]:
    """A clip that does not describe its frames, as from ultrasound, plays as it is stored."""
    owners: list[_ImageInstance] = []
    references: list[FrameReference] = []
    placed, loops = [], []
    for image in images:
        frames = [Frame(len(references) + n, facts) for n, facts in enumerate(image.facts.frames)]
        owners += [image] * len(frames)
        references += [
            FrameReference(image.facts.record.sop_instance_uid, n) for n in range(len(frames))
        ]
        if frames[0].facts == UNKNOWN_FRAME:
            loops.append(frames)
        else:
            placed += frames
    loops += loops_of_instances(placed, [owner.facts for owner in owners])
    loops.sort(key=lambda loop: min(frame.source for frame in loop))
    return [
        _Loop(owners[loop[0].source], loop, [references[frame.source] for frame in loop])
        for loop in loops
    ]


def _stacked(loops: list[_Loop]) -> list[list[_Loop]]:
    """By series. Loops that are alone in theirs join others of the same name and direction."""
    in_series = partition(
        loops, lambda loop: (loop.owner.facts.series, _kind(loop), len(loop.references) > 1)
    )
    is_alone = [len(part) == 1 and len(part[0].references) > 1 for part in in_series]
    alone = [part[0] for part, lone in zip(in_series, is_alone, strict=True) if lone]
    together = [part for part, lone in zip(in_series, is_alone, strict=True) if not lone]
    return together + partition(alone, _family)


def _kind(loop: _Loop) -> str:
    return loop.frames[0].facts.kind


def _family(loop: _Loop) -> object:
    direction = tuple(round(cosine, 2) + 0.0 for cosine in loop.frames[0].facts.place[3:])
    name = "".join(filter(str.isalpha, loop.owner.facts.series_description))
    return (name, _kind(loop), direction) if direction else loop.owner.facts.series


def _stack(loops: list[_Loop]) -> Stack:
    first = loops[0]
    slices = [loop.references for loop in _by_depth(loops)]
    return Stack(
        key=hashlib.sha256(repr(slices).encode()).hexdigest()[:16],
        patient=first.owner.patient,
        series=first.owner.facts.series[0],
        modality=first.owner.modality,
        description=first.owner.facts.series_description,
        frame_milliseconds=_interval(first),
        slices=slices,
    )


def _by_depth(loops: list[_Loop]) -> list[_Loop]:
    as_slices = [
        replace(loop.owner.facts, frames=(loop.frames[0].facts,), instance_number=number)
        for number, loop in enumerate(loops)
    ]
    return [loops[each.instance_number] for each in along_the_normal(as_slices)]


def _interval(loop: _Loop) -> float | None:
    start, end = (loop.frames[n].facts.times[Clock.TRIGGER_TIME] for n in (0, -1))
    if start is not None and end is not None and end > start:
        return (end - start) / (len(loop.frames) - 1)
    return loop.owner.frame_milliseconds or None
