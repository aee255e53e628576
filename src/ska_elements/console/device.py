"""What the console always knows of a device, whichever page is open."""

import json
from collections.abc import Callable
from typing import Any

from ska_elements.console.scope import Live, Scope
from ska_elements.console.standing import Standing
from ska_elements.facility.survey import Report
from ska_elements.model import effective_mode
from ska_elements.model.admin_mode import NOT_SET, mode_labelled
from ska_elements.model.control import NO_CAUSE
from ska_elements.parsing.text import unescaped
from ska_elements.runtime.subscribe.stored_modes import StoredModeWatch
from ska_elements.runtime.subscribe.subscriber import Subscriber

_FLAGS = {
    ("simulationMode", "TRUE"): "SIMULATED",
    ("controlMode", "LOCAL"): "LOCAL",
    ("testMode", "TEST"): "TEST",
}
"""By label, since another maker's controlMode 1 may well be VELOCITY."""
_OPTIONAL = (
    *("healthState", "healthInfo", "adminMode", "obsState", "configurationProgress", "ruleErrors"),
    *("ruleNotices", "journalFailure", "mutedUntil", "notificationRoutes"),
    *(name for name, _ in _FLAGS),
)
_TROUBLED = ("INIT", "UNKNOWN", "FAULT", "ALARM")
_NOT_EXPECTED = ("NOT_FITTED", "RESERVED")


def _admin_label(live: Live) -> str:
    mode = mode_labelled(live.label)
    if live.reading and mode is not None and effective_mode(mode, live.reading.quality) is not mode:
        return NOT_SET
    return live.label if mode is None else mode.name


class Device:
    def __init__(self, subscriber: Subscriber, entry: Report, changed: Callable[[], None]) -> None:
        self.entry, self.name = entry, entry.name
        self.attributes: dict[str, str] = {}
        """By name, what a search looks in. As last seen."""
        self.labelled: dict[str, str] = {}
        """Their names, by label."""
        self.standing: Standing | None = None
        self._names: frozenset[str] = frozenset()
        self._admin_mode = ""
        self._changed = changed
        self._stored = StoredModeWatch(subscriber, self.name, self._take)
        self._scope = Scope(subscriber, self._take)
        self._live: dict[str, Live] = {}
        self._follow({})
        self._interface = subscriber.watch_labels(self.name, self._follow)

    def close(self) -> None:
        self._interface.cancel()
        self._stored.cancel()
        self._scope.close()

    def has(self, attribute: str) -> bool:
        return attribute.lower() in self._names

    def value(self, attribute: str) -> object:
        live = self._live.get(attribute)
        return live.value if live and self.in_contact else None

    def label(self, attribute: str) -> str:
        """An enumeration in words. Empty if the device lacks it, or is out of contact."""
        live = self._live.get(attribute)
        if attribute == "adminMode" and not live and self.admin_mode != "ONLINE":
            return self.admin_mode  # which the database keeps for it
        if not live or not self.in_contact:
            return ""
        if live.failure:
            return "INVALID"
        return _admin_label(live) if attribute == "adminMode" else live.label

    @property
    def in_contact(self) -> bool:
        return self._live["State"].value is not None

    @property
    def lost(self) -> str:
        """Why it is out of contact. Empty also until the first attempt has ended."""
        return self._live["State"].failure

    @property
    def expected(self) -> bool:
        """Whether it should be running: equipment that is not fitted needs no server."""
        return self.admin_mode not in _NOT_EXPECTED

    @property
    def admin_mode(self) -> str:
        """The last one known."""
        return self._admin_mode or self.entry.admin_mode

    @property
    def flags(self) -> list[str]:
        return [flag for (name, word), flag in _FLAGS.items() if self.label(name).upper() == word]

    @property
    def rule_errors(self) -> tuple[str, ...]:
        errors = self.value("ruleErrors")
        return tuple(unescaped(str(each)) for each in errors) if isinstance(errors, tuple) else ()

    @property
    def journal_failure(self) -> str:
        return unescaped(str(self.value("journalFailure") or ""))

    @property
    def muted_until(self) -> float:
        until = self.value("mutedUntil")
        return until if isinstance(until, float) else 0

    @property
    def routes(self) -> list[dict[str, Any]]:
        """Where a handler sends notifications."""
        lines = self.value("notificationRoutes")
        try:
            rows = map(json.loads, lines if isinstance(lines, tuple) else ())
            return [{key: row[key] for key in ("to", "waiting", "failure")} for row in rows]
        except (ValueError, LookupError, TypeError):
            return [{"to": "notificationRoutes", "waiting": 0, "failure": "it cannot be read"}]

    @property
    def failing_routes(self) -> list[dict[str, Any]]:
        return [route for route in self.routes if route["failure"]]

    @property
    def is_well(self) -> bool:
        if not self.in_contact:
            return not self.expected
        healthy = self.label("healthState") in ("", "OK") or self.is_offline
        return healthy and self.label("State") not in _TROUBLED

    @property
    def is_offline(self) -> bool:
        """Whether its health is UNKNOWN only because operations have taken it out of use."""
        return (self.label("adminMode"), self.label("healthState")) == ("OFFLINE", "UNKNOWN")

    @property
    def reasons(self) -> list[str]:
        """Why it is not well, or not in use."""
        if not self.in_contact:
            return [self.lost] if self.lost else []
        if self.is_well:
            return ["adminMode is OFFLINE"] if self.is_offline else []
        health = self._live.get("healthState")
        if health and health.failure:
            return [f"healthState: {health.failure}"]
        info = self.label("healthState") not in ("", "OK") and self.value("healthInfo")
        lines = (
            info if isinstance(info, tuple) else str(info or self.value("Status") or "").split("\n")
        )
        lines = [unescaped(line) for line in map(str, lines) if line.strip()]
        return [line for line in lines if not NO_CAUSE.search(line)] or lines

    def _take(self) -> None:
        is_plain = self.in_contact and bool(self._names) and not self.has("adminMode")
        self._stored.want(is_plain or bool(self.lost))
        if (stored := self._stored.mode(is_plain)) is not None:
            self._admin_mode = stored.name
        elif "adminMode" in self._live:
            self._admin_mode = _admin_label(self._live["adminMode"]) or self._admin_mode
        self._changed()

    def _follow(self, labels: dict[str, str]) -> None:
        self.attributes = {name: f"{name} {label}".lower() for name, label in labels.items()}
        self.labelled = {label: name for name, label in labels.items()}
        self._names = frozenset(map(str.lower, labels))
        scope = self._scope
        names = ("State", "Status", *filter(self.has, _OPTIONAL))
        self._live = {name: scope.watch(f"{self.name}/{name}") for name in names}
        self.standing = None
        if self.has("standingAlarms") or self.entry.tango_class.endswith("AlarmHandler"):
            self.standing = scope.hold(
                Standing, lambda: Standing(scope.subscriber, self.name, self._changed)
            )
        scope.sweep()
        self._take()
