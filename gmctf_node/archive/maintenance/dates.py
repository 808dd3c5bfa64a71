"""Dates as people type them, and as studies carry them."""

import re
from calendar import monthrange
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cache
from typing import NamedTuple

from gmctf_node.errors import NodeError

# Anonymisers and scanners with no clock write 1900-01-01, 1899-12-30, 0001-01-01 or 9999-12-31.
_REAL_YEARS = range(1901, 9999)
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d")
_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b")
_AGO = re.compile(r"(\d{1,4}) (day|week|month|year)s? ago")
_NAMED_DAYS = {"today": "0 days ago", "yesterday": "1 day ago"}


class Period(NamedTuple):
    """A day, a month or a year."""

    first: date
    last: date


def parse_period(text: str, option: str) -> Period:
    """Never guesses: text that can be read in two ways is refused, with both."""
    # A hyphen at either end stays, and spoils it: "-2024" looks like a range.
    words = " ".join(re.findall(r"^-|-$|[0-9]+|[^0-9\s,./-]+", text.strip().lower()))
    readings = sorted(each for each in _readings(words) if each.first.year in _REAL_YEARS)
    if len(readings) > 1:
        choices = " or ".join(str(each.first) for each in readings)
        raise NodeError(f"{option} {text!r} is ambiguous; write {choices}")
    if not readings:
        raise NodeError(
            f"{option} {text!r} is not a date; write it like 2024-01-31, 2024-01, 2024 "
            "or '10 years ago'"
        )
    return readings[0]


@cache
def study_day(study_date: str) -> date | None:
    """None unless the Study Date names a real day; 20120000 does not."""
    if re.fullmatch("[0-9]{8}", study_date) and int(study_date[:4]) in _REAL_YEARS:
        with suppress(ValueError):
            return date.fromisoformat(study_date)
    return None


def _readings(words: str) -> set[Period]:
    if ago := _AGO.fullmatch(_NAMED_DAYS.get(words, words)):
        return {Period(day, day) for day in _days_ago(int(ago[1]), ago[2])}
    words = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", words)
    words = re.sub(r"(?<=\d) (st|nd|rd|th)\b", "", words).replace("sept ", "sep ")
    return {
        *(Period(day, day) for day in _parsed(words, _DAYS)),
        *(Period(day, _in_month(day.year, day.month, 31)) for day in _parsed(words, _MONTHS)),
        *(Period(day, _in_month(day.year, 12, 31)) for day in _parsed(words, ("%Y",))),
    }


def _parsed(words: str, layouts: tuple[str, ...]) -> list[date]:
    days = []
    for layout in {*layouts, *(each.replace("%b", "%B") for each in layouts)}:
        with suppress(ValueError):
            days.append(datetime.strptime(words, layout).date())
    return days


def _days_ago(count: int, unit: str) -> list[date]:
    """That one day, or none if the calendar does not reach so far back."""
    today = date.today()
    if unit in ("day", "week"):
        return [today - timedelta(**{f"{unit}s": count})]
    months = 12 * today.year + today.month - 1 - count * (12 if unit == "year" else 1)
    return [_in_month(months // 12, months % 12 + 1, today.day)] if months >= 12 else []


def _in_month(year: int, month: int, day: int) -> date:
    return date(year, month, min(day, monthrange(year, month)[1]))
