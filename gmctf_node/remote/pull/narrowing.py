"""Ways to split a study query into narrower ones. DICOM has no paging."""

import string
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from gmctf_node.archive.maintenance.dates import study_day

_DAY = timedelta(days=1)
_ANY_DAY = "18000101-"
_FIRST_LIKELY_DAY = date(1980, 1, 1)
_LITERAL_CHARACTERS = set(string.printable) - set("*?\\\t\n\r\v\f")


class Narrowing(NamedTuple):
    """Splits queries by one attribute. The parts miss the studies that have no value there."""

    keyword: str
    parts: Callable[[str, Sequence[str]], list[str]]
    """From the query's value and those of its matches. Empty if it cannot be split."""
    is_usable: Callable[[str], object]
    unlikely: str = "~~~~"
    """A value that shows whether the archive heeds the attribute, by matching nothing."""


def _by_date(asked: str, seen: Sequence[str]) -> list[str]:
    """Before, on and after the middle day of those seen, or else of the range."""
    first, is_range, last = (asked or "-").partition("-")
    if not is_range or (first and first == last):
        return []
    earliest, latest = study_day(first) or date.min, study_day(last) or date.max
    days = sorted(day for text in seen if (day := study_day(text)) and earliest <= day <= latest)
    if not days and seen:
        return [] if asked else [_ANY_DAY]
    low, high = max(earliest, _FIRST_LIKELY_DAY), min(latest, date.today())
    if not days and low > high:
        return []
    middle = days[len(days) // 2] if days else low + (high - low) // 2
    before = [f"{first}-{middle - _DAY:%Y%m%d}"] if middle > earliest else []
    after = [f"{middle + _DAY:%Y%m%d}-{last}"] if middle < latest else []
    return [*before, f"{middle:%Y%m%d}", *after]


def _by_next_character(asked: str, seen: Sequence[str]) -> list[str]:
    prefix = asked.removesuffix("*")
    is_heeded = all(text.casefold().startswith(prefix.casefold()) for text in seen)
    if (asked and asked == prefix) or not is_heeded or (seen and not any(seen)):
        return []
    characters = sorted(_LITERAL_CHARACTERS.union(_characters_beyond_ascii(seen)))
    longer = [f"{prefix}{character}*" for character in characters if prefix or character != " "]
    return [prefix, *longer] if prefix else longer


def _characters_beyond_ascii(texts: Sequence[str]) -> Iterator[str]:
    return (character for text in texts for character in text if not character.isascii())


NARROWINGS = (
    Narrowing("StudyDate", _by_date, study_day, "18000101"),
    Narrowing("PatientID", _by_next_character, bool),
    Narrowing("AccessionNumber", _by_next_character, bool),
    Narrowing("StudyID", _by_next_character, bool),
)
