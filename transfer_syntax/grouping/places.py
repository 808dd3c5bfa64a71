"""Telling which positions and orientations are the same but for rounding."""

Place = tuple[float, ...]

# Millimetres for the position, then direction cosines. Scanners round differently in each file.
_TOLERANCES = (0.05,) * 3 + (0.001,) * 6
# Unrelated weights, so that different places rarely fall on one point of the sweep line.
_SWEEP_WEIGHTS = (1.0, 1.31, 1.73, 2.11, 2.57, 3.03, 3.49, 3.97, 4.43)
_SWEEP_REACH = sum(_SWEEP_WEIGHTS)
_MOST_NEIGHBOURS = 64


def anchors(places: set[Place]) -> dict[Place, Place]:
    """For each place, the one that stands for all that are near it."""
    found: list[tuple[float, Place]] = []
    anchor_of = {}
    for sweep, place in sorted((_sweep(place), place) for place in places):
        anchor_of[place] = place
        for anchor_sweep, anchor in reversed(found[-_MOST_NEIGHBOURS:]):
            if sweep - anchor_sweep > _SWEEP_REACH:
                break
            if _is_near(place, anchor):
                anchor_of[place] = anchor
                break
        if anchor_of[place] is place:
            found.append((sweep, place))
    return anchor_of


def _sweep(place: Place) -> float:
    terms = zip(place, _SWEEP_WEIGHTS, _TOLERANCES, strict=False)
    return sum(value * weight / tolerance for value, weight, tolerance in terms)


def _is_near(one: Place, other: Place) -> bool:
    return len(one) == len(other) and all(
        abs(a - b) <= tolerance for a, b, tolerance in zip(one, other, _TOLERANCES, strict=False)
    )
