"""Times as the archive stores and shows them."""

from datetime import UTC, datetime

MICROSECONDS = 1_000_000


def to_text(seconds: float) -> str:
    """Write ISO 8601 in UTC, to the microsecond."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
