"""Answer queries. DIMSE and DICOMweb both end up here."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, Table, exists, func, select

from gmctf_node.archive.errors import TooLargeError
from gmctf_node.archive.index import computed
from gmctf_node.archive.index.attributes import (
    ATTRIBUTES,
    BY_KEYWORD,
    COMPUTED,
    SEQUENCES,
    UNIQUE_KEYS,
    SequenceAttribute,
)
from gmctf_node.archive.index.matching import Condition, alternatives, is_universal, matches
from gmctf_node.archive.index.schema import (
    ITEM_TABLES,
    TABLE_OF_LEVEL,
    hierarchy,
    instances,
    series,
    studies,
)
from gmctf_node.archive.model import Item, Key, Level, Match, Query

PATIENT_KEY = "PatientKey"  # these two keys are the archive's own, and can only be asked for
BOUND = "PreviewBound"
_OWN_KEYS = {
    PATIENT_KEY: (Level.PATIENT, studies.c.patient_key),
    BOUND: (Level.IMAGE, instances.c.bound),
}
_BATCH = 500
_SOURCE = {Level.SERIES: studies.join(series), Level.IMAGE: hierarchy}
_ORDER: dict[Level, tuple[ColumnElement[Any], ...]] = {
    Level.PATIENT: (studies.c.patient_name_alphabetic, studies.c.id),
    Level.STUDY: (studies.c.study_date.desc(), studies.c.study_time_padded.desc(), studies.c.id),
    # Shorter first, then by text: that is numeric order for numbers kept as text.
    Level.SERIES: (
        studies.c.id,
        func.length(series.c.series_number),
        series.c.series_number,
        series.c.id,
    ),
    Level.IMAGE: (
        series.c.id,
        func.length(instances.c.instance_number),
        instances.c.instance_number,
        instances.c.id,
    ),
}


def find(connection: Connection, query: Query, previews: bool, most: int) -> list[Match]:
    """The matches, with the keys asked for and the unique keys down to the query's level."""
    levels = [level for level in Level if level <= query.level]
    keys = {UNIQUE_KEYS[level]: "" for level in levels} | dict(query.keys)
    columns = [
        TABLE_OF_LEVEL[level].c[attribute.column].label(attribute.keyword)
        for level in levels
        for attribute in ATTRIBUTES[level]
        if attribute.keyword in keys
    ]
    columns += (
        column.label(keyword)
        for keyword, (level, column) in _OWN_KEYS.items()
        if keyword in keys and level in levels
    )
    owners = [computed.OWNER[level].label(level.name) for level in levels]
    statement = _matching(select(*columns, *owners), query, previews)
    limit = most + 1 if query.limit is None else min(query.limit, most + 1)
    statement = statement.order_by(*_ORDER[query.level]).offset(query.offset).limit(limit)
    rows = connection.execute(statement).all()
    if len(rows) > most:
        raise TooLargeError(f"more than {most} matches (limits.query_results); narrow the query")
    names = [column.name for column in columns]
    found: list[Match] = [dict(zip(names, row, strict=False)) for row in rows]
    pairs = zip(found, rows, strict=True)
    while batch := list(islice(pairs, _BATCH)):
        _complete(connection, batch, levels, keys, previews)
    return found


def _matching(statement: Select[Any], query: Query, previews: bool) -> Select[Any]:
    conditions = [studies.c.preview == previews, _has_served_instance(query.level)]
    conditions.extend(_conditions(query))
    if query.level is Level.PATIENT:  # a patient is shown as in the newest study that matches
        newest = select(func.max(studies.c.id)).where(*conditions).group_by(studies.c.patient_key)
        conditions = [studies.c.id.in_(newest.correlate(None))]
    return statement.select_from(_SOURCE.get(query.level, studies)).where(*conditions)


def _has_served_instance(level: Level) -> Condition:
    if level is Level.IMAGE:
        return instances.c.served == True  # noqa: E712
    if level is Level.SERIES:
        return exists().where(instances.c.series_id == series.c.id, instances.c.served)
    return _study_has(None, "")


def _study_has(keyword: str | None, key: Key) -> Condition:
    """Whether one of the study's served instances has that modality or SOP class."""
    its_series, its_instances = series.alias(), instances.alias()
    conditions = [its_series.c.study_id == studies.c.id, its_instances.c.served]
    if keyword:
        table = its_series if keyword == "Modality" else its_instances
        conditions.append(matches(table, BY_KEYWORD[keyword], key))
    source = its_series.join(its_instances)
    return select(its_series.c.id).select_from(source).where(*conditions).exists()


def _conditions(query: Query) -> Iterator[Condition]:
    given = {keyword: key for keyword, key in query.keys.items() if not is_universal(key)}
    for level, attributes in ATTRIBUTES.items():
        for attribute in attributes:
            if level <= query.level and attribute.keyword in given:
                yield matches(TABLE_OF_LEVEL[level], attribute, given[attribute.keyword])
    for keyword, source in (
        ("ModalitiesInStudy", "Modality"),
        ("SOPClassesInStudy", "SOPClassUID"),
    ):
        if query.level >= Level.STUDY and keyword in given:
            yield _study_has(source, alternatives(given[keyword], is_list=True))
    for sequence in SEQUENCES:
        table = ITEM_TABLES[sequence.attribute.keyword]
        if sequence.level <= query.level and (inner := _item_conditions(sequence, table, given)):
            owner = TABLE_OF_LEVEL[sequence.level]
            yield exists().where(table.c.owner_id == owner.c.id, *inner)


def _item_conditions(
    sequence: SequenceAttribute, table: Table, keys: Mapping[str, Key]
) -> list[Condition]:
    """PS3.4 C.2.2.2.6: all the keys of a sequence must match within one item."""
    return [
        matches(table, child, keys[dotted])
        for child in sequence.children
        if (dotted := f"{sequence.attribute.keyword}.{child.keyword}") in keys
    ]


def _complete(
    connection: Connection,
    batch: Sequence[tuple[Match, Row[Any]]],
    levels: list[Level],
    keys: Mapping[str, Key],
    previews: bool,
) -> None:
    """Add the computed keys and the sequences that were asked for."""
    asked = {keyword.partition(".")[0] for keyword in keys}
    for level in levels:
        owners = [getattr(row, level.name) for _, row in batch]
        extra: dict[str, Mapping[Any, str | list[Item]]] = {
            keyword: computed.values(connection, keyword, level, set(owners), previews)
            for keyword in COMPUTED[level]
            if keyword in asked
        }
        for sequence in SEQUENCES:
            if sequence.level is level and sequence.attribute.keyword in asked:
                extra[sequence.attribute.keyword] = _items(connection, sequence, set(owners), keys)
        for keyword, by_owner in extra.items():
            for (match, _), owner in zip(batch, owners, strict=True):
                match[keyword] = by_owner[owner]


def _items(
    connection: Connection, sequence: SequenceAttribute, owners: set[int], keys: Mapping[str, Key]
) -> Mapping[int, list[Item]]:
    keyword = sequence.attribute.keyword
    table = ITEM_TABLES[keyword]
    children = [c for c in sequence.children if f"{keyword}.{c.keyword}" in keys]
    statement = select(table).where(
        table.c.owner_id.in_(owners), *_item_conditions(sequence, table, keys)
    )
    items = defaultdict(list)
    for row in connection.execute(statement.order_by(table.c.id)).mappings():
        item = {child.keyword: row[child.column] for child in children or sequence.children}
        items[row["owner_id"]].append(item)
    return items
