"""The facility for Prometheus. It belongs to the worker's thread.

What is not known never reads as good: a state is UNKNOWN and a gauge NaN. A counter is left out,
since one NaN would hide its increases for as long as it is in a rule's window.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.rules.rule import PRIORITIES
from ska_elements.console.device import Device
from ska_elements.console.element import Element
from ska_elements.console.scope import Scope
from ska_elements.model import HealthState

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_UNKNOWN = "UNKNOWN"
_MODES = ("adminMode", "controlMode", "simulationMode", "testMode")
_STANDING = [state for state in AlarmState if state is not AlarmState.NORMAL]

_GAUGES = {
    "inputLag": ("input_lag_seconds", 1, "How far a device is behind those that it watches."),
    "lrcQueue": ("queued_commands", 1, "Long-running commands that wait to start."),
    "ruleErrors": ("alarm_rule_errors", 1, "Rules that are not loaded."),
    "AttributePendingNumber": ("archive_pending_events", 1, "Events that wait in the spool."),
    "spoolUsage": ("archive_spool_used_ratio", 100, "How much of SpoolSize is taken."),
    "diskUsage": ("archive_disk_used_ratio", 100, "How full the spool's or archive's disk is."),
}
"""By attribute: the metric, what its value is divided by, and its help. A list is counted."""
_COUNTERS = {
    "droppedEvents": ("dropped_events", "Events that found a queue full."),
    "droppedLogRecords": ("dropped_log_records", "Log records that a target never got."),
    "disconnectedClients": ("disconnected_clients", "Clients that fell too far behind."),
    "droppedJournalEntries": ("alarm_dropped_journal_entries", "Entries that were never stored."),
    "lostEvents": ("archive_lost_events", "Events that were never archived."),
}


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The metrics of one moment. Any thread may write them out."""

    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families

    def text(self) -> bytes:
        return generate_latest(self)


class Metrics:
    """Subscribes at the first scrape to what no page shows, so it costs nothing without one."""

    def __init__(self, element: Element) -> None:
        self._element = element
        self._scope = Scope(element.subscriber, lambda: None)

    def snapshot(self) -> Snapshot | None:
        """Give nothing until the devices have been listed, as that would look like no trouble."""
        if not self._element.listed:
            return None
        devices = list(self._element.devices.values())
        families = [
            *self._console(),
            *_states(devices),
            *self._alarms(),
            *self._figures(devices),
            *self._notifications(devices),
        ]
        self._scope.sweep()
        return Snapshot(families)

    def _console(self) -> Iterator[Metric]:
        element = self._element
        timeliness = element.subscriber.timeliness
        is_current = element.is_list_whole and not timeliness.problems
        meaning = "1 if the console keeps up, and knows and watches every device."
        yield GaugeMetricFamily("ska_console_current", meaning, float(is_current))
        meaning = "How far the console is behind its worst source."
        yield GaugeMetricFamily("ska_console_lag_seconds", meaning, timeliness.lag)

    def _alarms(self) -> Iterator[Metric]:
        current = _gauge("alarm_handler_current", "1 if its alarms are being updated.")
        standing = _gauge("alarms", "Alarms that are not NORMAL.", "state", "priority")
        blind = _gauge("blind_alarms", "Alarms with an input that cannot be read.")
        doubts = self._element.doubts()
        for handler in self._element.handlers():
            assert handler.standing
            alarms, name = handler.standing.alarms(), handler.name
            # The alarms that a lost handler last had still stand, but it may have any others.
            none = math.nan if name in doubts else 0
            current.add_metric([name], name not in doubts)
            blind.add_metric([name], sum(alarm.blind for alarm in alarms) or none)
            counts = Counter((alarm.state, alarm.priority) for alarm in alarms)
            for state in _STANDING:
                for priority in PRIORITIES:
                    standing.add_metric(
                        [name, state.name, priority], counts[state, priority] or none
                    )
        yield from (current, standing, blind)

    def _figures(self, devices: list[Device]) -> Iterator[Metric]:
        for attribute, (name, divisor, meaning) in _GAUGES.items():
            gauge = _gauge(name, meaning)
            for device, value in self._values(devices, attribute):
                gauge.add_metric([device], _number(value) / divisor)
            yield gauge
        for attribute, (name, meaning) in _COUNTERS.items():
            counter = CounterMetricFamily(f"ska_{name}", meaning, labels=["device"])
            for device, value in self._values(devices, attribute):
                if not math.isnan(number := _number(value)):
                    counter.add_metric([device], number)
            yield counter

    def _notifications(self, devices: list[Device]) -> Iterator[Metric]:
        waiting = _gauge("waiting_notifications", "Alarms of which someone has yet to be told.")
        failing = _gauge("failing_notification_routes", "Notify lines that cannot be sent to.")
        for device, lines in self._values(devices, "notificationRoutes"):
            try:
                routes = [json.loads(line) for line in lines]  # type: ignore[attr-defined]
                counts = [
                    sum(float(r["waiting"]) for r in routes),
                    sum(bool(r["failure"]) for r in routes),
                ]
            except (ValueError, LookupError, TypeError):  # not known, or another maker's
                counts = [math.nan, math.nan]
            waiting.add_metric([device], counts[0])
            failing.add_metric([device], counts[1])
        yield from (waiting, failing)

    def _values(self, devices: list[Device], attribute: str) -> Iterator[tuple[str, object]]:
        for device in devices:
            if device.has(attribute):
                live = self._scope.watch(f"{device.name}/{attribute}")
                yield device.name, live.value if device.in_contact and not live.feed.doubt else None


def _states(devices: list[Device]) -> Iterator[Metric]:
    up = _gauge("device_up", "1 if the device answers.")
    well = _gauge("device_well", "1 if it is known to be well, or is not meant to run.")
    health = _gauge("device_health", "1 for the device's healthState, 0 for the others.", "health")
    state = _gauge("device_state", "1, with the device's State.", "state")
    mode = _gauge("device_mode", "1, with each mode of the device.", "mode", "value")
    observing = _gauge("device_obs_state", "1, with the device's obsState.", "state")
    for device in devices:
        name, is_known = device.name, device.in_contact and bool(device.attributes)
        up.add_metric([name], device.in_contact)
        state.add_metric([name, _label(device, "State")], 1)
        if device.has("healthState") or not is_known:
            is_known &= bool(device.label("healthState"))
            present = _label(device, "healthState")
            present = present if present in HealthState.__members__ else _UNKNOWN
            for each in HealthState.__members__:
                health.add_metric([name, each], each == present)
        well.add_metric([name], device.is_well and (is_known or not device.expected))
        for attribute in filter(device.has, _MODES):
            mode.add_metric([name, attribute, _label(device, attribute)], 1)
        if device.has("obsState"):
            observing.add_metric([name, _label(device, "obsState")], 1)
    yield from (up, well, health, state, mode, observing)


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"ska_{name}", meaning, labels=["device", *labels])


def _label(device: Device, attribute: str) -> str:
    label = device.label(attribute)
    return _UNKNOWN if label in ("", "INVALID") else label


def _number(value: object) -> float:
    if isinstance(value, tuple):
        return len(value)
    return value if isinstance(value, int | float) else math.nan
