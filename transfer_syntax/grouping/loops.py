"""Telling which frames form one loop in time, and in what order."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple, TypeVar

from transfer_syntax.grouping.contrast import Doubt
from transfer_syntax.grouping.frame_facts import Clock, FrameFacts
from transfer_syntax.grouping.places import anchors

T = TypeVar("T")

# A perfusion series keeps one trigger delay, give or take, while its acquisition time runs.
_SHORTEST_TRIGGER_STEP = 2.0
# Two gated still images of one slice, each in its own series, differ in trigger time too.
_SHORTEST_TRIGGERED_JOIN = 3
# Weaker evidence needs this many frames, as where acquisition time is the only clock.
_SHORTEST_DOUBTFUL_LOOP = 4
# Still images that are repeated take a breath-hold each.
_LONGEST_STEP_SECONDS = 20
# Perfusion begins with a few proton density images, which are acquired differently.
_LEAST_SHARE = 0.9
# Milliseconds. A longer step between trigger times may be one between inversion times.
_LONGEST_PHASE = 500
# Trigger times that span more than a heartbeat, and less than a dynamic scan.
_SLOWEST_BEAT, _LONGEST_RECOVERY = 1500, 6000

_BEAT_CLOCKS = (Clock.CARDIAC_PHASE, Clock.TRIGGER_TIME)
_LATER_CLOCKS = (Clock.TEMPORAL_POSITION, Clock.ACQUISITION_TIME)


class Frame(NamedTuple):
    """A frame while loops are being found."""

    source: int
    """The caller's number for it. Lower means earlier in series and instance number."""
    facts: FrameFacts


Loop = list[Frame]


def partition(things: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """Things with equal keys together, all in their order of appearance."""
    parts = defaultdict(list)
    for thing in things:
        parts[key(thing)].append(thing)
    return list(parts.values())


def find_loops(frames: Sequence[Frame], *, across_series: bool = False) -> list[Loop]:
    """Every frame in exactly one loop, in time order. A frame that is alone is a loop of one."""
    return [
        loop
        for alike in partition(frames, lambda frame: frame.facts.kind)
        for together in by_place(alike)
        for loop in _loops_at_one_place(together, across_series)
    ]


def by_place(frames: list[Frame]) -> list[list[Frame]]:
    anchor_of = anchors({frame.facts.place for frame in frames})
    return partition(frames, lambda frame: anchor_of[frame.facts.place])


def _loops_at_one_place(frames: list[Frame], across_series: bool) -> list[Loop]:
    """Where something other than time varies, only a cardiac cycle is still taken for time."""
    if len({frame.facts.other_dimensions for frame in frames}) > 1:
        return _alone(frames)
    loops = []
    for alike in partition(frames, lambda frame: frame.facts.parameters):
        doubt = max(frame.facts.doubt for frame in alike)
        is_few = len(alike) < _LEAST_SHARE * len(frames)
        for loop, clock in _candidates(alike):
            is_cycle = clock in _BEAT_CLOCKS and len(loop) >= _SHORTEST_DOUBTFUL_LOOP
            is_loop = (
                (is_cycle or not is_few)
                and _is_time(loop, clock, doubt, across_series)
                and not _follows_a_recovery(alike, clock, doubt)
            )
            loops += [loop] if is_loop else _alone(loop)
    return loops


def _candidates(frames: list[Frame]) -> list[tuple[Loop, Clock | None]]:
    """The frames in the order of the best clock that runs, and that clock."""
    clock = next((clock for clock in Clock if _runs(frames, clock)), None)
    if clock is None:
        return [(frames, None)]
    if clock not in _BEAT_CLOCKS:
        return [(_ordered(frames, clock), clock)]
    candidates: list[tuple[Loop, Clock | None]] = []
    for acquisition in _acquisitions(frames, clock):
        if clock == Clock.TRIGGER_TIME and (later := _clock_across_beats(acquisition)):
            candidates.append((_ordered(acquisition, later), later))
        else:
            repeats = _by_occurrence(acquisition, clock)
            candidates += [(_ordered(loop, clock), clock) for loop in repeats]
    return candidates


def _is_time(loop: Loop, clock: Clock | None, doubt: Doubt, across_series: bool) -> bool:
    """Whether there is positive evidence that only time passes from frame to frame."""
    if clock is None or doubt is Doubt.TIMELESS:
        return False
    is_long = len(loop) >= _SHORTEST_DOUBTFUL_LOOP
    if clock == Clock.CARDIAC_PHASE:
        return is_long or doubt is not Doubt.BARE_PERCENTAGE
    if clock == Clock.TRIGGER_TIME:
        is_long_enough = is_long or (
            max(_steps(loop, clock), default=0) <= _LONGEST_PHASE
            and (not across_series or len(loop) >= _SHORTEST_TRIGGERED_JOIN)
        )
        return is_long_enough and _usual_step(loop) <= _LONGEST_STEP_SECONDS
    # Two frames of one moment differ in something that is not recorded.
    if doubt is Doubt.SPIN_LABELLING or len(set(_times(loop, clock))) < len(loop):
        return False
    return clock == Clock.TEMPORAL_POSITION or (
        not across_series
        and bool(loop[0].facts.place)
        and is_long
        and _usual_step(loop) <= _LONGEST_STEP_SECONDS
    )


def _follows_a_recovery(frames: list[Frame], clock: Clock | None, doubt: Doubt) -> bool:
    """Whether trigger times count from an inversion: evenly in Look-Locker, in bursts in MOLLI."""
    steps = _steps(frames, Clock.TRIGGER_TIME)
    if not 0 < sum(steps) < _LONGEST_RECOVERY:
        return False
    if sum(steps) <= _SLOWEST_BEAT:
        return doubt is Doubt.INVERSION and clock in _BEAT_CLOCKS
    return doubt is Doubt.INVERSION or (clock in _BEAT_CLOCKS and max(steps) > 3 * min(steps))


def _usual_step(loop: Loop) -> float:
    return median_low(_steps(loop, Clock.ACQUISITION_TIME) or [0])


def _steps(frames: list[Frame], clock: Clock) -> list[float]:
    return [now - before for before, now in pairwise(sorted(_times(frames, clock)))]


def _clock_across_beats(frames: list[Frame]) -> Clock | None:
    """The clock for frames that span several heartbeats: real-time cine, or perfusion.

    Trigger time would shuffle those. Once around the loop of one beat, it falls only once.
    """
    for clock in _LATER_CLOCKS:
        if len(set(_times(frames, clock))) == len(frames):
            acquired = _ordered(frames, clock)
            triggers = _times([*acquired, acquired[0]], Clock.TRIGGER_TIME)
            falls = sum(now <= before for before, now in pairwise(triggers))
            return clock if falls > 1 else None
    return None


def _ordered(frames: list[Frame], clock: Clock) -> Loop:
    return sorted(frames, key=lambda frame: frame.facts.times[clock] or 0)


def _alone(frames: list[Frame]) -> list[Loop]:
    return [[frame] for frame in frames]


def _times(frames: list[Frame], clock: Clock) -> list[float]:
    return [time for frame in frames if (time := frame.facts.times[clock]) is not None]


def _runs(frames: list[Frame], clock: Clock) -> bool:
    """Whether this clock measures the time that passes between these frames."""
    times = _times(frames, clock)
    if len(times) < len(frames) or len(set(times)) == 1:
        return False
    step = (max(times) - min(times)) / (len(times) - 1)
    if clock != Clock.TRIGGER_TIME or step >= _SHORTEST_TRIGGER_STEP:
        return True
    return len(set(times)) == len(times) and not any(_runs(frames, each) for each in _LATER_CLOCKS)


def _acquisitions(frames: list[Frame], clock: Clock) -> list[list[Frame]]:
    """Part repeated acquisitions of one slice, whose times differ a little with the heart rate."""
    candidates = (
        partition(frames, lambda frame: frame.facts.acquisition),
        partition(frames, lambda frame: frame.facts.times[Clock.TEMPORAL_POSITION]),
        _cut_where_time_restarts(frames, clock),
    )
    return next((parts for parts in candidates if _are_repeats(parts, clock)), [frames])


def _cut_where_time_restarts(frames: list[Frame], clock: Clock) -> list[list[Frame]]:
    runs = [[frames[0]]]
    for frame, (before, now) in zip(frames[1:], pairwise(_times(frames, clock)), strict=True):
        if now < before:
            runs.append([])
        runs[-1].append(frame)
    return runs


def _are_repeats(parts: list[list[Frame]], clock: Clock) -> bool:
    """Repeats start together. Pieces of one loop start at least a step apart."""
    times = [_times(part, clock) for part in parts]
    if len(parts) == 1 or any(len(part) == 1 for part in parts):
        return False
    starts = [min(part) for part in times]
    step = min((max(part) - min(part)) / (len(part) - 1) for part in times)
    return max(starts) - min(starts) < step / (len(parts) + 1)


def _by_occurrence(frames: list[Frame], clock: Clock) -> list[list[Frame]]:
    """Where a time comes again, its second frame goes to a second loop, and so on."""
    seen: Counter[float | None] = Counter()

    def occurrence(frame: Frame) -> int:
        seen[frame.facts.times[clock]] += 1
        return seen[frame.facts.times[clock]]

    return partition(frames, occurrence)
