"""Durations and instants as people type them. A time without a zone is UTC."""

import contextlib
import re
import time
from datetime import UTC, datetime, timedelta

DAY = 86400
LATEST = 253_402_300_799
"""The last second of the year 9999."""
_LONGEST_TEXT = 100
_SECONDS = {
    name: seconds
    for seconds, names in {
        0.001: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        DAY: "d day days",
        7 * DAY: "w week weeks",
        365 * DAY: "y year years",
    }.items()
    for name in names.split()
}
_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)"
_TERM = rf"({_NUMBER}) ?([a-z]++) ?"
_TIME_OF_DAY = re.compile(r"(today|yesterday|tomorrow)? ?([0-9]{1,2}:[0-9]{2}.*)?")
_DAYS_FROM_TODAY = {"yesterday": -1, "tomorrow": 1}

Instant = str | float | datetime


def parse_duration(text: str, unit: float | None = None) -> float:
    """Read `500ms`, `10 minutes` or `1h30m` as seconds, or raise ValueError.

    A bare number counts `unit` seconds, and is refused if there is no `unit`.
    `values.duration` adds bounds.
    """
    words = " ".join(text.lower().split()).removeprefix("+")
    if len(words) <= _LONGEST_TEXT:
        if re.fullmatch(_NUMBER, words):
            if unit is None:
                raise ValueError(f'"{words}" is not a duration; give a unit, as in 90s, 2h or 7d')
            return float(words) * unit
        terms = re.findall(_TERM, words) if re.fullmatch(f"(?:{_TERM})+", words) else []
        if terms and all(name in _SECONDS for _, name in terms):
            return sum(float(number) * _SECONDS[name] for number, name in terms)
    raise ValueError(f'"{text[:_LONGEST_TEXT]}" is not a duration such as 0.5s, 10min, 1h30m or 7d')


def duration_text(seconds: float) -> str:
    """Write a bound for an error message."""
    return f"{seconds / DAY:g} days" if seconds > DAY else f"{seconds:g} s"


def parse_instant(instant: Instant, now: float | None = None, *, ahead: bool = False) -> float:
    """Read ISO 8601, Unix seconds, `2h ago`, `+10min` or `yesterday 14:00` as Unix seconds.

    `10min` and `14:00` do not say which way they point. They are in the past, as a query of
    history wants, or with `ahead` in the future, as a schedule does.
    """
    if isinstance(instant, str):
        try:
            seconds = _from_text(instant, time.time() if now is None else now, ahead)
        except ValueError:
            near = '+10min, "tomorrow 14:00"' if ahead else '"2h ago", "yesterday 14:00"'
            examples = f"{near}, 2030-01-31T14:00+02:00 or Unix seconds"
            shown = instant[:_LONGEST_TEXT]
            raise ValueError(f'"{shown}" is not a time such as {examples}') from None
    elif isinstance(instant, datetime):
        seconds = instant.replace(tzinfo=instant.tzinfo or UTC).timestamp()
    else:
        seconds = instant
    if not seconds <= LATEST:
        raise ValueError(f"{instant} is not a time before the year 10000; give Unix seconds")
    return float(max(seconds, 0))


def _from_text(text: str, now: float, ahead: bool) -> float:
    words = " ".join(text.lower().split())
    if words == "now":
        return now
    if re.fullmatch(_NUMBER, words) and not re.fullmatch(r"[0-9]{8}", words):
        # "Since 2026" and "since 10" do not mean a moment in 1970.
        if not ahead and 0 < float(words) < 1e8:
            raise ValueError(words)
        return float(words)
    with contextlib.suppress(ValueError):
        if later := re.fullmatch(r"(?:(?:now ?)?\+|in )(.+)", words):
            return now + parse_duration(later[1], 1)
        if earlier := re.fullmatch(r"(?:now ?)?-(.+)|(.+?) ?ago", words):
            return now - parse_duration(earlier[1] or earlier[2])
        return now + parse_duration(words) * (1 if ahead else -1)
    if day := words and _TIME_OF_DAY.fullmatch(words):
        date = datetime.fromtimestamp(now, UTC).date() + timedelta(_DAYS_FROM_TODAY.get(day[1], 0))
        words = f"{date} {re.sub('^(?=[0-9]:)', '0', day[2] or '00:00')}"
    words = re.sub(r"(?<=[0-9]) (?=[+-][0-9])", "", re.sub(r" ?(utc|gmt|z)$", "Z", words))
    if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[Z+-].*", words):
        words = f"{words[:10]} 00:00{words[10:]}"  # Or the zone would pass for a time of day.
    written = datetime.fromisoformat(words.upper())
    seconds = written.replace(tzinfo=written.tzinfo or UTC).timestamp()
    if day and not day[1]:
        return now + (seconds - now) % DAY if ahead else now - (now - seconds) % DAY
    return seconds
