"""An Enhanced preview's Dimension Index Values: unique, and in step with their attributes."""

from collections.abc import Sequence

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import (
    Attribute,
    Attributes,
    items_of,
    number_attribute,
    parse_integer,
    parse_numbers,
    sequence_attribute,
    text_attribute,
    text_of,
)
from transfer_syntax.dataset.vr import is_private
from transfer_syntax.grouping.functional_groups import is_time_dimension, pointed_tag

_FRAME_LABEL, _ORGANIZATION_UID = tags.by_keyword("FrameLabel", "DimensionOrganizationUID")
_LARGEST_INDEX = 2**32 - 1

Column = list[int]


def renumber(attributes: Attributes, frames: list[Attributes], *, is_one_phase: bool) -> None:
    """`is_one_phase`: the object stands for a pair of objects, and its series for the loop."""
    contents = [item for frame in frames for item in items_of(frame, tags.FRAME_CONTENT_SEQUENCE)]
    timed = [item for item in contents if text_of(item, tags.TEMPORAL_POSITION_INDEX)]
    positions = [parse_integer(text_of(item, tags.TEMPORAL_POSITION_INDEX)) for item in timed]
    for item, position in zip(timed, _without_gaps(positions, is_one_phase), strict=True):
        if 0 <= position <= _LARGEST_INDEX:
            item[tags.TEMPORAL_POSITION_INDEX] = number_attribute(b"UL", position)

    dimensions = items_of(attributes, tags.DIMENSION_INDEX_SEQUENCE)
    rows = [_index_values(item) for item in contents]
    if not (dimensions and rows) or any(len(row) != len(dimensions) for row in rows):
        return
    columns = [
        _without_gaps(column, is_one_phase) if is_time_dimension(dimension) else list(column)
        for dimension, column in zip(dimensions, zip(*rows, strict=True), strict=True)
    ]
    kept = _without_private(list(zip(dimensions, columns, strict=True)), contents)
    attributes[tags.DIMENSION_INDEX_SEQUENCE] = sequence_attribute(*(each for each, _ in kept))
    for number, item in enumerate(contents):
        row = (column[number] for _, column in kept)
        item[tags.DIMENSION_INDEX_VALUES] = number_attribute(b"UL", *row)


def _index_values(content: Attributes) -> list[int]:
    index = content.get(tags.DIMENSION_INDEX_VALUES, Attribute(b""))
    return list(map(int, parse_numbers(index.text()))) if index.vr == b"UL" else []


def _without_gaps(times: Sequence[int], is_one_phase: bool) -> Column:
    """A constant places the object among the others of its series."""
    distinct = sorted(set(times))
    if not distinct or (len(distinct) == 1 and not is_one_phase):
        return list(times)
    ranks = {time: rank for rank, time in enumerate(distinct, start=(distinct[0] + 1) // 2)}
    return [ranks[time] for time in times]


def _without_private(
    dimensions: list[tuple[Attributes, Column]], contents: list[Attributes]
) -> list[tuple[Attributes, Column]]:
    """Private attributes are dropped. Where only they tell frames apart, Frame Label takes over."""
    standard = [pair for pair in dimensions if not _points_to_private(pair[0])]
    private = [pair for pair in dimensions if _points_to_private(pair[0])]
    if standard and len(set(_rows(standard))) == len(set(_rows(dimensions))):
        return standard
    ranks = {row: rank for rank, row in enumerate(sorted(set(_rows(private))), start=1)}
    column = [ranks[row] for row in _rows(private)]
    for item, rank in zip(contents, column, strict=True):
        item[_FRAME_LABEL] = text_attribute(b"LO", f"Set {rank}")
    labels = {tag: value for tag, value in private[0][0].items() if tag == _ORGANIZATION_UID}
    labels[tags.DIMENSION_INDEX_POINTER] = _pointer_to(_FRAME_LABEL)
    labels[tags.FUNCTIONAL_GROUP_POINTER] = _pointer_to(tags.FRAME_CONTENT_SEQUENCE)
    return [*standard, (labels, column)]


def _rows(dimensions: list[tuple[Attributes, Column]]) -> list[tuple[int, ...]]:
    return list(zip(*(column for _, column in dimensions), strict=True))


def _points_to_private(dimension: Attributes) -> bool:
    pointers = tags.DIMENSION_INDEX_POINTER, tags.FUNCTIONAL_GROUP_POINTER
    return any(is_private(pointed_tag(dimension, pointer)) for pointer in pointers)


def _pointer_to(tag: int) -> Attribute:
    return number_attribute(b"US", *divmod(tag, 0x10000))._replace(vr=b"AT")
