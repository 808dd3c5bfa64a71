"""A study as the player shows it: stacks of slices, each slice a loop of frames.

What makes a loop is decided by the same code that groups instances for packing.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gmctf_node.archive.errors import ConversionError, DamagedError
from gmctf_node.archive.index.attributes import describe
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.frame_reader import FrameReader
from transfer_syntax import Facts, InstanceRecord, Scan, read_facts, scan
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute
from transfer_syntax.dataset.encoding import EXPLICIT, EXPLICIT_LITTLE_ENDIAN, Buffer
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.grouping.frame_facts import UNKNOWN_FRAME, Clock
from transfer_syntax.grouping.loops import Frame, partition
from transfer_syntax.grouping.plans import along_the_normal, loops_of_instances
from transfer_syntax.pixel_format import MAX_MEMBER_FRAMES
from transfer_syntax.transcoding.image import Image

_FRAME_TIME = 0x00181063


class Shot(NamedTuple):
    sop_instance_uid: str
    frame: int


@dataclass(frozen=True)
class Stack:
    key: str
    """Changes with the frames, so a page that is out of date cannot show the wrong ones."""
    patient: str
    series: int
    modality: str
    description: str
    frame_milliseconds: float | None
    slices: list[list[Shot]]


class Layout(NamedTuple):
    stacks: list[Stack]
    unreadable: int
    without_pixels: int


@dataclass(frozen=True)
class _Source:
    facts: Facts
    patient: str
    modality: str
    shape: tuple[int, ...]
    frame_milliseconds: int


class _Loop(NamedTuple):
    source: _Source
    frames: list[Frame]
    shots: list[Shot]


def lay_out(reader: FrameReader, instances: Sequence[StoredInstance]) -> Layout:
    sources, unreadable = [], 0
    for instance in instances:
        try:
            if source := _read(reader, instance):
                sources.append(source)
        except (DamagedError, ConversionError):
            unreadable += 1
    sources.sort(key=lambda one: (one.facts.series, one.facts.instance_number))
    alike = partition(sources, lambda one: (one.patient, one.modality, one.shape))
    stacks = [_stack(loops) for part in alike for loops in _stacked(_loops(part))]
    stacks.sort(key=lambda stack: stack.series)
    return Layout(stacks, unreadable, len(instances) - len(sources) - unreadable)


def _read(reader: FrameReader, instance: StoredInstance) -> _Source | None:
    syntax = instance.transfer_syntax_uid
    uids = instance.sop_class_uid, instance.sop_instance_uid
    record = InstanceRecord(*uids, syntax, instance.digest, instance.size, 0, instance.digest)

    def examine(header: Buffer) -> tuple[Scan, Facts]:
        return scan(header, syntax), read_facts(record, header)

    found, facts = reader.with_header(instance, examine)
    image = Image.described_by(found.text)
    if found.pixels is None or not image.cell.frame_pixels:
        return None
    if facts.layout is None:  # grouping reads only what the codec could take: show it as that
        attributes = reader.attributes(instance) | {tags.PIXEL_DATA: Attribute(b"OW")}
        header = serialise(attributes, EXPLICIT)
        size = len(header) + image.size
        plain = replace(record, transfer_syntax_uid=EXPLICIT_LITTLE_ENDIAN, size=size)
        facts = read_facts(plain, header)
    if facts.layout is None:
        facts = Facts(
            record,
            frames=(UNKNOWN_FRAME,) * min(image.frame_count, MAX_MEMBER_FRAMES),
            series=(found.integer(tags.SERIES_NUMBER), found.text(tags.SERIES_INSTANCE_UID)),
            series_description=found.text(tags.SERIES_DESCRIPTION),
            instance_number=found.integer(tags.INSTANCE_NUMBER),
        )
    patient = describe(found).patient_key
    modality, interval = found.text(tags.MODALITY), found.integer(_FRAME_TIME)
    return _Source(facts, patient, modality, image.shape, interval)


def _loops(sources: list[_Source]) -> list[_Loop]:
    """A clip that does not describe its frames, as from ultrasound, plays as it is stored."""
    owners: list[_Source] = []
    shots: list[Shot] = []
    placed, loops = [], []
    for source in sources:
        frames = [Frame(len(shots) + n, facts) for n, facts in enumerate(source.facts.frames)]
        owners += [source] * len(frames)
        shots += [Shot(source.facts.record.sop_instance_uid, n) for n in range(len(frames))]
        if frames[0].facts == UNKNOWN_FRAME:
            loops.append(frames)
        else:
            placed += frames
    loops += loops_of_instances(placed, [owner.facts for owner in owners])
    loops.sort(key=lambda loop: min(frame.source for frame in loop))
    return [
        _Loop(owners[loop[0].source], loop, [shots[frame.source] for frame in loop])
        for loop in loops
    ]


def _stacked(loops: list[_Loop]) -> list[list[_Loop]]:
    """By series. Loops that are alone in theirs join others of the same name and direction."""
    in_series = partition(
        loops, lambda loop: (loop.source.facts.series, _kind(loop), len(loop.shots) > 1)
    )
    is_alone = [len(part) == 1 and len(part[0].shots) > 1 for part in in_series]
    alone = [part[0] for part, lone in zip(in_series, is_alone, strict=True) if lone]
    together = [part for part, lone in zip(in_series, is_alone, strict=True) if not lone]
    return together + partition(alone, _family)


def _kind(loop: _Loop) -> str:
    return loop.frames[0].facts.kind


def _family(loop: _Loop) -> object:
    direction = tuple(round(cosine, 2) + 0.0 for cosine in loop.frames[0].facts.place[3:])
    name = "".join(filter(str.isalpha, loop.source.facts.series_description))
    return (name, _kind(loop), direction) if direction else loop.source.facts.series


def _stack(loops: list[_Loop]) -> Stack:
    first = loops[0]
    slices = [loop.shots for loop in _by_depth(loops)]
    return Stack(
        key=hashlib.sha256(repr(slices).encode()).hexdigest()[:16],
        patient=first.source.patient,
        series=first.source.facts.series[0],
        modality=first.source.modality,
        description=first.source.facts.series_description,
        frame_milliseconds=_interval(first),
        slices=slices,
    )


def _by_depth(loops: list[_Loop]) -> list[_Loop]:
    as_slices = [
        replace(loop.source.facts, frames=(loop.frames[0].facts,), instance_number=number)
        for number, loop in enumerate(loops)
    ]
    return [loops[each.instance_number] for each in along_the_normal(as_slices)]


def _interval(loop: _Loop) -> float | None:
    start, end = (loop.frames[n].facts.times[Clock.TRIGGER_TIME] for n in (0, -1))
    if start is not None and end is not None and end > start:
        return (end - start) / (len(loop.frames) - 1)
    return loop.source.frame_milliseconds or None
