"""Times and durations as people type them. A time without a zone is UTC."""

import re
import time
from datetime import UTC, datetime, timedelta

MICROSECONDS = 1_000_000
LATEST = 253_402_300_799
"""The last second of the year 9999."""
_LONGEST_TEXT = 100
_SECONDS = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
        365 * 86400: "y year years",
    }.items()
    for name in names.split()
}
_TERM = r"([0-9]{1,9}(?:\.[0-9]+)?) ?([a-z]+) ?"
_DAY = re.compile(r"(today|yesterday)? ?([0-9]{1,2}:[0-9]{2}.*)?")

Moment = str | float | datetime


def parse_duration(text: str) -> float:
    """Read `90 min`, `7d` or `1h30m` as seconds."""
    words = " ".join(text.lower().split())
    if len(words) <= _LONGEST_TEXT and re.fullmatch(f"(?:{_TERM})+", words):
        terms = re.findall(_TERM, words)
        if all(unit in _SECONDS for _, unit in terms):
            return sum(float(number) * _SECONDS[unit] for number, unit in terms)
    raise ValueError(f'"{text[:_LONGEST_TEXT]}" is not a duration such as 12h, 7d, 4w or 1y')


def parse_time(moment: Moment, now: float | None = None) -> float:
    """Read an age, a day and time, ISO 8601 or Unix seconds as Unix seconds."""
    if isinstance(moment, str):
        seconds = _from_text(moment, time.time() if now is None else now)
    elif isinstance(moment, datetime):
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    else:
        seconds = moment
    if not seconds <= LATEST:
        raise ValueError(f"{moment} is not a time before the year 10000; give Unix seconds")
    return float(max(seconds, 0))


def to_text(seconds: float) -> str:
    """Write ISO 8601 in UTC, to the microsecond."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def _from_text(text: str, now: float) -> float:
    words = " ".join(text.lower().split())
    if words == "now":
        return now
    if re.fullmatch(r"[0-9]{9,10}(\.[0-9]*)?", words):
        return float(words)
    try:
        if not re.search(r":|[0-9]-|[0-9]{8}|today|yesterday", words):
            return now - parse_duration(re.sub(r"^(now ?)?-| ?ago$", "", words))
        if day := _DAY.fullmatch(words):
            date = datetime.fromtimestamp(now, UTC).date() - timedelta(day[1] == "yesterday")
            words = f"{date} {re.sub('^(?=[0-9]:)', '0', day[2] or '00:00')}"
        words = re.sub(r"(?<=[0-9]) (?=[+-][0-9])", "", re.sub(r" ?(utc|gmt|z)$", "Z", words))
        if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[Z+-].*", words):
            words = f"{words[:10]} 00:00{words[10:]}"  # Or the zone would pass for a time of day.
        seconds = parse_time(datetime.fromisoformat(words.upper()))
        return now - (now - seconds) % 86400 if day and not day[1] else seconds
    except ValueError:
        examples = '"2h ago", "yesterday 14:00" or 2026-03-01T14:00+02:00'
        raise ValueError(f'"{text[:_LONGEST_TEXT]}" is not a time such as {examples}') from None
