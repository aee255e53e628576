"""The ISA-18.2 report over any stretch of a journal."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from ska_elements.alarms.answers import timestamp
from ska_elements.alarms.figures import Figures, Thresholds
from ska_elements.alarms.journal.store import MAX_PAGE, Query, bare_entry
from ska_elements.alarms.rules.rule import BANDS

Page = list[dict[str, Any]]
_COLUMNS = ("time", "tag", "event", "before", "state", "priority")


def all_entries(read: Callable[[Query], Page], since: float) -> Iterator[dict[str, Any]]:
    query = Query(since=since, after=0, limit=MAX_PAGE)
    while page := read(query):
        yield from page
        query = replace(query, after=page[-1]["id"])


def summarise(
    rows: Iterable[dict[str, Any]], start: float, end: float, thresholds: Thresholds
) -> dict[str, Any]:
    figures = Figures(start, thresholds)
    for row in rows:
        if row["time"] <= end:
            figures.add(bare_entry(*(row[name] for name in _COLUMNS)))
    return figures.summary(end, ())


def table(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Set each figure beside its usual target."""

    def counted(name: str) -> str:
        items = [f"{tag} ({count})" for tag, count in summary[name].items()]
        return _some(items)

    total = summary["annunciations"]
    worst = 100 * sum(summary["worst"].values()) / total if total else 0
    shares = dict.fromkeys(("low", "medium", "high"), 0.0)
    for priority, share in summary["priority_mix"].items():
        shares[BANDS[priority]] += share
    mix = [f"{band} {share:.0f}%" for band, share in shares.items() if total]
    return [
        ("FIGURE", "TARGET", "FOUND"),
        ("Counted from (UTC)", "", timestamp(summary["since"])[:19]),
        ("Hours covered", "720 or more", f"{summary['seconds'] / 3600:.1f}"),
        ("Annunciations", "", str(total)),
        ("Average per ten minutes", "1, at most 2", f"{summary['average_rate']:.2f}"),
        ("Peak per ten minutes", "at most 10", str(summary["peak_rate"])),
        ("Time in flood", "under 1%", f"{summary['flood_percent']:.1f}%"),
        ("Chattering", "none", counted("chattering")),
        ("Fleeting", "none", counted("fleeting")),
        ("Stale now", "under 5", _some(summary["stale"])),
        ("Share of the ten worst", "1 to 5%", f"{worst:.0f}%"),
        ("Ten worst", "", counted("worst")),
        ("Priority mix", "low 80%, medium 15%, high 5%", _some(mix)),
    ]


def _some(items: list[str]) -> str:
    more = [f"and {len(items) - 10} more"] if len(items) > 10 else []
    return ", ".join(items[:10] + more) or "none"
