"""Handing out frames in a member's order, which need not be the order of the groups."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from transfer_syntax.grouping import frame_groups
from transfer_syntax.pack.manifest import Place
from transfer_syntax.pixel_format import Frames

GroupDecoder = Callable[[int], Frames]
GroupRebuilder = Callable[[int], Sequence[bytes]]

# Grouping plans for one READ_AHEAD_SIZE, but a whole phase of a large volume can exceed that.
_MOST_READ_AHEADS = 4


def groups_needed(places: Iterable[Place]) -> tuple[int, ...]:
    """Each group once, in the order of first need."""
    return tuple(dict.fromkeys(place.group for place in places))


def frames_in_order(places: Sequence[Place], load: GroupDecoder | GroupRebuilder) -> Iterator[Any]:
    """Frames that are due later are held back, the soonest first, as far as memory allows."""
    turns_of = defaultdict(list)
    for turn, place in enumerate(places):
        turns_of[place.group].append(turn)
    held: dict[int, Any] = {}
    for turn, (group, slot) in enumerate(places):
        if turn in held:
            yield held.pop(turn)
            continue
        frames: Any = load(group)
        due_later = (later for later in turns_of[group] if later > turn)
        # A view would keep its whole group in memory.
        held |= {later: copy.copy(frames[places[later].slot]) for later in due_later}
        excess = sum(map(_size, held.values())) - _MOST_READ_AHEADS * frame_groups.READ_AHEAD_SIZE
        turns = sorted(held)
        while excess > 0:
            excess -= _size(held.pop(turns.pop()))
        yield frames[slot]


def _size(frame: Any) -> int:
    return memoryview(frame).nbytes
