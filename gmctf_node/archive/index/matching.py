"""Attribute matching (PS3.4 C.2.2.2) as SQL conditions. Values are always bound parameters."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping

from sqlalchemy import ColumnElement, FromClause, and_, literal, or_, true

from gmctf_node.archive.errors import QueryError
from gmctf_node.archive.index.attributes import Attribute, canonical
from gmctf_node.archive.index.schema import MATCH_SUFFIXES
from gmctf_node.archive.model import Key

Condition = ColumnElement[bool]

MAX_KEY_LENGTH = 1024
MAX_VALUES = 32
MAX_UIDS = 10_000
_EMPTY_VALUE = '""'  # C.2.2.2.7
_LAST_CHARACTER = "\U0010ffff"
_LIKE = str.maketrans({"*": "%", "?": "_", "%": "/%", "_": "/_", "/": "//"})
_TIME = r"\d\d(?::?\d\d(?::?\d\d(?:\.\d{1,6})?)?)?"
_DATE_TIME = r"\d{4}(?:\d\d){0,5}(?:\.\d{1,6})?(?:[+-](?:0\d|1[0-4])[0-5]\d)?"
_MOMENTS = {"DA": r"\d{8}", "TM": _TIME, "DT": _DATE_TIME}
_DIGITS = {"DA": 8, "TM": 12, "DT": 20}


def columns_for(attributes: Iterable[Attribute], values: Mapping[str, str]) -> dict[str, str]:
    """A row's attribute columns, with the normalised ones that `matches` relies on."""
    row = {}
    for attribute in attributes:
        text = row[attribute.column] = values[attribute.keyword]
        if suffixes := MATCH_SUFFIXES.get(attribute.vr):
            forms = name_groups(text) if attribute.vr == "PN" else [_pad(attribute.vr, text, "0")]
            row.update(zip((attribute.column + s for s in suffixes), forms, strict=True))
    return row


def is_universal(key: Key) -> bool:
    return not key or not all(
        text.strip(" *") for text in ((key,) if isinstance(key, str) else key)
    )


def alternatives(key: Key, *, is_list: bool) -> tuple[str, ...]:
    if isinstance(key, str):
        return tuple(key.split("\\")) if is_list else (key,)
    return key


def values_in(attribute: Attribute, key: Key) -> tuple[str, ...]:
    """PS3.4 C.2.2.2.2: only UIDs come in lists. In an ID or a name, a backslash is part of it."""
    return alternatives(key, is_list=attribute.vr == "UI" or attribute.is_multivalued)


def matches(table: FromClause, attribute: Attribute, key: Key) -> Condition:
    """The condition for one key. With several values, any one of them may match."""
    if is_universal(key):
        return true()
    values = _checked_values(attribute, key)
    if attribute.vr == "UI":
        return table.c[attribute.column].in_(values)
    return or_(*(_matches_value(table, attribute, value) for value in values))


def _checked_values(attribute: Attribute, key: Key) -> list[str]:
    values = [canonical(attribute.vr, value) for value in values_in(attribute, key)]
    most = MAX_UIDS if attribute.vr == "UI" else MAX_VALUES
    if len(values) > most:
        raise QueryError(f"{attribute.keyword} has more than {most} values")
    if any(len(value) > MAX_KEY_LENGTH for value in values):
        raise QueryError(f"{attribute.keyword} is longer than {MAX_KEY_LENGTH} characters")
    if re.search("[\0\ud800-\udfff]", "".join(values)):
        raise QueryError(f"{attribute.keyword} holds a character that no text can contain")
    return values


def _matches_value(table: FromClause, attribute: Attribute, value: str) -> Condition:
    column = table.c[attribute.column]
    if value == _EMPTY_VALUE:
        return column == ""
    if attribute.vr in _MOMENTS:
        suffix = MATCH_SUFFIXES.get(attribute.vr, ("",))[0]
        return _in_range(table.c[attribute.column + suffix], attribute, value)
    if attribute.vr == "PN":
        return _matches_name([table.c[attribute.column + s] for s in MATCH_SUFFIXES["PN"]], value)
    if attribute.is_multivalued:
        delimited = literal("\\").concat(column).concat("\\")
        return delimited.like(f"%\\{value.translate(_LIKE)}\\%", escape="/")
    return _matches_text(column, value)


def _matches_text(column: ColumnElement[str], pattern: str) -> Condition:
    prefix = re.split(r"[*?]", pattern, maxsplit=1)[0]
    if prefix == pattern:
        return column == pattern
    like = column.like(pattern.translate(_LIKE), escape="/")
    # The bounds add nothing to the meaning; they let both databases use an index.
    return and_(column >= prefix, column <= prefix + _LAST_CHARACTER, like) if prefix else like


def name_groups(name: str) -> list[str]:
    """The alphabetic, ideographic and phonetic form, without case, width or empty ends."""
    groups = unicodedata.normalize("NFKC", name).lower().replace("ς", "\u03c3").split("=")
    return [group.strip().rstrip("^ ") for group in (*groups, "", "")[:3]]


def _matches_name(columns: list[ColumnElement[str]], name: str) -> Condition:
    groups = name_groups(name)
    if "=" not in name:  # typed in one script, whichever group holds it
        return or_(*(_matches_group(column, groups[0]) for column in columns))
    given = [(column, group) for column, group in zip(columns, groups, strict=True) if group]
    return and_(true(), *(_matches_group(column, group) for column, group in given))


def _matches_group(column: ColumnElement[str], pattern: str) -> Condition:
    return or_(*(_matches_text(column, variant) for variant in _without_open_ends(pattern)))


def _without_open_ends(pattern: str) -> Iterator[str]:
    """DOE^* also finds a DOE who has no given name, and so no separator."""
    yield pattern
    for _ in range(4):
        if pattern.endswith("^*") and (pattern := pattern[:-2].rstrip("^")):
            yield pattern


def _pad(vr: str, moment: str, digit: str) -> str:
    """Digits only, filled up to full precision, so that text order is time order."""
    digits = re.sub(r"[+-].*|[:.]", "", moment)
    return digits.ljust(_DIGITS[vr], digit) if digits else ""


def _in_range(column: ColumnElement[str], attribute: Attribute, value: str) -> Condition:
    vr, moment = attribute.vr, _MOMENTS[attribute.vr]
    if re.fullmatch(moment, value):
        start = end = value
    elif (span := re.fullmatch(f"({moment})? *- *({moment})?", value)) and any(span.groups()):
        start, end = span.groups("")
    else:
        raise QueryError(f"{attribute.keyword} is neither a {vr} value nor a range of them")
    first, last = _pad(vr, start or "0", "0"), _pad(vr, end or "9", "9")
    if vr == "TM" and first > last:  # over midnight
        return and_(column != "", or_(column >= first, column <= last))
    return and_(column >= first, column <= last)
