"""Durations and instants."""

import math
from datetime import UTC, datetime

import pytest

from ska_elements.alarms.rules.rule import parse_rule
from ska_elements.archive.expiry import Lifetime
from ska_elements.parsing import values
from ska_elements.parsing.times import parse_duration, parse_instant

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()
HOURS_BEFORE_NOON = {
    0: ["now", " NOW ", "12:00", "2026-03-01T12:00:00", "2026-03-01 12:00 UTC", f"{NOON}", NOON],
    1.5: ["90 min ago", "1h30m", "1.5 Hours Ago", "1 hour 30 minutes ago"],
    2: ["2h ago", "-2h", "now-2h", "2026-03-01 12:00 +02:00", "2026-03-01t10:00z", "20260301T1000"],
    3: ["today 9:00", "9:00", "11:00+02:00", datetime(2026, 3, 1, 9)],
    12: ["today", "2026-03-01", "20260301", "2026-03-01 UTC"],
    14: ["2026-03-01+02:00"],
    22: ["yesterday 14:00", "14:00"],
    168: ["1 week ago", "7d"],
}


def test_times():
    for hours, moments in HOURS_BEFORE_NOON.items():
        for moment in moments:
            assert parse_instant(moment, NOON) == NOON - hours * 3600, moment
    assert parse_instant("999y ago", NOON) == 0


@pytest.mark.parametrize(
    "moment", ["", "2", "2026", "01/02/2026", "2026-02-30", "1 month ago", "25:00", math.nan, 1e15]
)
def test_an_unclear_time_is_refused(moment):
    with pytest.raises(ValueError, match="is not a time"):
        parse_instant(moment)


def test_a_schedule_looks_ahead():
    later = {
        5: ["+5", "+5s", "5s", "in 5 seconds", "now + 5s", f"{NOON + 5}", "2026-03-01 12:00:05"],
        23 * 3600: ["11:00", "tomorrow 11:00", "23h"],
        -3600: ["1h ago", "today 11:00"],
        60 - NOON: ["60", " 1970-01-01 01:01:00+01:00", "1970-01-01t00:01z"],
    }
    for seconds, texts in later.items():
        for text in texts:
            assert parse_instant(text, NOON, ahead=True) == NOON + seconds, text
    assert parse_instant("+5", NOON) == NOON + 5


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1h30m", 5400), ("500ms", 0.5), ("10 Minutes", 600), (".5 s", 0.5), ("1e3s", 1000)],
)
def test_a_duration_is_the_same_everywhere(text, seconds):
    rule = parse_rule(f"tag=a;formula=1;on_delay={text};shlvd_time={text}")
    assert rule.on_delay == rule.shlvd_time == values.seconds(text) == seconds
    assert parse_instant(f"{text} ago", NOON) == NOON - seconds


def test_a_bare_number_has_the_unit_of_its_place():
    assert values.seconds("1e1") == 10
    assert parse_rule("tag=a;formula=1;shlvd_time=10").shlvd_time == 600
    with pytest.raises(ValueError, match="give a unit"):
        Lifetime.parse("* = 30")


@pytest.mark.parametrize("text", ["", "-1s", "1h30", "1 month", "1,5s", "nan", "s", "1s" * 60])
def test_an_unclear_duration_is_refused(text):
    with pytest.raises(ValueError, match="is not a duration"):
        parse_duration(text, 1)


@pytest.mark.parametrize("text", ["2d", "0"])
def test_bounds(text):
    with pytest.raises(ValueError, match=rf"{text} is not between 0\.001 s and 86400 s"):
        values.seconds(text)
