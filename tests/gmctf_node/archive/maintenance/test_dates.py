from datetime import date, timedelta

import pytest

from gmctf_node.archive.maintenance.dates import parse_period, study_day
from gmctf_node.errors import NodeError


@pytest.mark.parametrize(
    "text",
    [
        *("2024-01-31", "20240131", "2024/1/31", "2024.01.31", " 31.01.2024 ", "31/1/2024"),
        *("01/31/2024", "31 Jan 2024", "31-JAN-2024", "January 31st, 2024", "31. January 2024"),
    ],
)
def test_a_day_in_the_usual_spellings(text):
    assert parse_period(text, "--after") == (date(2024, 1, 31),) * 2


def test_months_years_and_days_that_read_the_same_both_ways():
    for text in ("2024-02", "2/2024", "Feb 2024"):
        assert parse_period(text, "") == (date(2024, 2, 1), date(2024, 2, 29))
    assert parse_period("2024", "") == (date(2024, 1, 1), date(2024, 12, 31))
    assert parse_period("03/03/2024", "").first == date(2024, 3, 3)
    assert parse_period("2024-03-04", "").first == date(2024, 3, 4)


def test_days_counted_back_from_today():
    today = parse_period("today", "").first
    assert abs(today - date.today()) <= timedelta(1)
    for text, days in (("yesterday", 1), ("2 weeks ago", 14), ("12 years ago", 4383)):
        assert abs((today - parse_period(text, "").first).days - days) <= 1


@pytest.mark.parametrize("text", ["03/04/2024", "3.4.2024", "04-03-2024"])
def test_an_ambiguous_date_is_refused_by_name(text):
    with pytest.raises(NodeError) as refusal:
        parse_period(text, "--before")
    assert str(refusal.value) == f"--before '{text}' is ambiguous; write 2024-03-04 or 2024-04-03"


@pytest.mark.parametrize(
    "text",
    [
        *("", "soon", "2023-02-29", "20120000", "31/01/24", "240131", "2024131", "24", "0001"),
        *("9999", "2024-13", "2020-2024", "-2024", "2024-", "9999 years ago", "-3 days ago"),
        *("\udcff", "1.5 years ago"),
    ],
)
def test_what_is_no_date_is_refused(text):
    with pytest.raises(NodeError, match=r"--after .* is not a date"):
        parse_period(text, "--after")


def test_only_a_real_day_is_a_usable_study_date():
    assert study_day("20240229") == date(2024, 2, 29)
    for text in ("", "20120000", "20230229", "2012", "19000101", "99991231", "2024W011"):
        assert study_day(text) is None
