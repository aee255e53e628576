"""What must hold all the time, what when a source is lost, and what once a fault is over."""

import collections
import json
import re
import time

import tango

from tests.campaign.archive import stalled, unarchived
from tests.campaign.desk import ACKNOWLEDGED, ALARM, HANDLER, SHELVED
from tests.campaign.instruments import TICKS
from tests.campaign.observer import WAYS, Observer
from tests.campaign.plant import PROTOCOLS, SERVER_OF, SOURCES

STALE_AFTER = 15.0
CONFIRMED = 30.0
"""Seconds in which a source that answers, but has stopped sending, must be found out."""
MASTER = "trial/elt/master"

_FORWARDER = "trial/elt/telmodel"
_RELAY = "trial/subarray/telmodel"
_BACKLOG_PASSES = 1.0
"""After a partition Tango forwards the events that TCP held back. Each must be overtaken soon."""
_PREFIX = {"secop": "m_", "delayline": "VME_"}


def point(protocol, name):
    device = "trial/plain/1" if protocol == "plain" else f"trial/bridge/{protocol}"
    return device, _PREFIX.get(protocol, "") + name


def bridged(protocol):
    """A bridge's attributes that come from its instrument."""
    if protocol not in PROTOCOLS:
        return []
    stream = ["tick_stream"] * (protocol == "delayline")
    return [point(protocol, name) for name in (*TICKS, *stream, "spare", "level")]


def derived(protocol):
    """The attributes of other devices that come from a bridge, or from the plain device."""
    model = {"katcp": [_FORWARDER], "secop": [_RELAY], "plain": [_RELAY]}
    return [(device, f"{protocol}Tick") for device in (MASTER, *model.get(protocol, ()))]


TIMED = {x for p in SOURCES for x in bridged(p) + derived(p) if x != point(p, "level")}
"""The attributes whose value is the time at which their instrument made it."""


class Checks:
    """A method that is a generator says what is not yet as it should be."""

    def __init__(self, plant, desk):
        self._plant, self._desk = plant, desk
        self.breaches = {}
        """What was seen that must never be, by subject."""
        self.away = set()
        """Devices that are dead or stopped, and so cannot take back their last events."""
        self.marked = set()
        """Attributes whose loss has shown, and whose source is still cut off."""
        self.behind = set()
        """Devices that are starved. Their values may be old while their health is not OK."""
        self.unconfirmed = set()
        """Attributes whose source has fallen quiet, which takes longer to notice."""
        self.rightly_unwell = set()
        """Devices whose health is no sign of recovery, as they have cause to be DEGRADED."""
        self.shown = {source: set() for source in SOURCES}
        """The states that have come by event of each source's unattended alarm."""
        self._log_ends = {}
        self._ticks = {
            point(protocol, "tick"): collections.deque(maxlen=999) for protocol in PROTOCOLS
        }
        attributes = {device: ["State", "healthState"] for device in SERVER_OF}
        for source in SOURCES:
            for device, name in bridged(source) + derived(source):
                attributes[device].append(name)
        for protocol in PROTOCOLS:
            attributes[f"trial/bridge/{protocol}"].append("badInputs")
        attributes[HANDLER] += [*desk.alarms, "alarmInputFailure", "failedAlarms"]
        self.observer = Observer(attributes, self._hear)

    def keep_watch(self):
        """Look for what no sighting announces: an old event that stays the last."""
        now = time.monotonic()
        for device, name in TIMED:
            self._judge_age(device, name, "event", self.observer.latest(device, name, "event"), now)

    def crashes(self):
        for name, process in self._plant.processes.items():
            if not process.alive:
                last = process.output[-200:]
                yield f"crash: {name} ended with {process.popen.returncode}: {last}"

    def read_logs(self):
        for name, process in self._plant.processes.items():
            with process.log.open(errors="replace") as log:
                log.seek(self._log_ends.get(name, 0))
                found = re.search(r"Traceback \(most.*\n(?: .*\n)*(.*)", log.read())
                self._log_ends[name] = log.tell()
            if found and name in SERVER_OF.values():
                self.breaches[process.log] = f"crash: an exception in {name}: {found[1]}"

    def still_good(self, attributes):
        for label, seen in self._sightings(attributes):
            if seen.is_good:
                yield f"stale: {label} is still {seen.quality}"

    def still_old(self, attributes, since):
        for label, seen in self._sightings(TIMED.intersection(attributes)):
            if seen.is_good and _made(seen) < since:
                yield f"stale: {label} is still {seen.quality} with an old value"

    def alarm_lag(self, source):
        """For how long the last change of a level is known not to have shown; None once it has."""
        alarm = self._desk.unattended[source]
        seen = self.observer.latest(HANDLER, alarm.attribute, "read")
        if seen.value != alarm.state:
            return max(0, seen.at - self._desk.disturbed[source])
        return None

    def unnoticed(self, protocols):
        """The loss of these bridges' values must show in all that depends on them."""
        yield from self.still_good([each for p in protocols for each in derived(p)])
        alarms = [x for x in self._desk.alarms.values() if x.protocol in protocols]
        for alarm in (x for x in alarms if x.state != SHELVED):
            for label, seen in self._sightings([(HANDLER, alarm.attribute)]):
                if seen.quality == "VALID":
                    yield f"stale: {label} is still VALID"
            yield from self._unless(HANDLER, "failedAlarms", lambda x, a=alarm: a.tag in str(x))
        if any(alarm.state != SHELVED for alarm in alarms):
            yield from self._unless(
                HANDLER, "alarmInputFailure", {ALARM, ACKNOWLEDGED}.__contains__
            )
        if set(protocols) & set(PROTOCOLS):
            yield from self._unless(MASTER, "healthState", bool)

    def not_flowing(self, attributes, since):
        for label, seen in self._sightings(TIMED.intersection(attributes)):
            if not seen.is_good or _made(seen) < since:
                yield f"no new value: {label} is {seen.quality}"

    def alarms_differ(self, or_blind=None):
        """The alarms of the source `or_blind` may instead say that their input has failed."""
        failed = str(self.observer.latest(HANDLER, "failedAlarms", "read").value)
        for name, alarm in self._desk.alarms.items():
            if alarm.protocol == or_blind and (alarm.tag in failed or alarm.state == SHELVED):
                continue
            quality = "ALARM" if alarm.state in (ALARM, ACKNOWLEDGED) else "VALID"
            for label, seen in self._sightings([(HANDLER, name)]):
                if (seen.value, seen.quality) != (alarm.state, quality):
                    yield f"alarm: {label} is {seen.value} {seen.quality}, not {alarm.state}"

    def unrecovered(self, since):
        yield from self.not_flowing(TIMED, since)
        for protocol in PROTOCOLS:
            level = self._plant.orders[protocol].level
            yield from self._unless(*point(protocol, "level"), level.__eq__, since)
        yield from self.alarms_differ()
        yield from self.blind()
        for device in SERVER_OF:
            if device not in self.rightly_unwell:
                yield from self.unwell(device, since)
            working = (tango.DevState.ON, tango.DevState.STANDBY, tango.DevState.ALARM)
            yield from self._unless(device, "State", working.__contains__, since)

    def unwell(self, device, since=0.0):
        yield from self._unless(device, "healthState", lambda health: health == 0, since)

    def blind(self):
        yield from self._unless(HANDLER, "failedAlarms", lambda tags: not tags)
        if MASTER not in self.rightly_unwell:
            yield from self.unwell(MASTER)

    def unarchived(self, since, until):
        """Each tick that was made in a span of time, and seen, must be in the archive once."""
        ticks = {
            source: {tick for tick in seen.copy() if since <= tick <= until}
            for source, seen in self._ticks.items()
        }
        yield from unarchived(self._plant.hosts["databases"].address, ticks)

    def not_archiving(self, since):
        yield from stalled(self._plant.hosts["databases"].address, self._ticks, since)

    def unlogged(self, text):
        logger = tango.DeviceProxy("trial/elt/logger")
        if not json.loads(logger.GetLogs(json.dumps({"text": text, "limit": 1})))["records"]:
            logger.Log([str(int(time.time() * 1000)), "ERROR", "trial/desk/1", text, "", ""])
            yield "the Logger does not keep what it is told"

    def _unless(self, device, name, holds, since=0.0):
        for label, seen in self._sightings([(device, name)]):
            is_old = label.endswith("read") and seen.at < since
            if is_old or not seen.is_good or not holds(seen.value):
                yield f"{label} is {seen.value!s:.200} {seen.quality}{' of old' * is_old}"

    def _sightings(self, attributes):
        for device, name in attributes:
            for way in WAYS:
                yield f"{device}/{name} by {way}", self.observer.latest(device, name, way)

    def _hear(self, device, name, way, seen):
        if not seen.is_good:
            return
        label = f"{device}/{name} by {way}"
        if (device, name) in self.marked:
            self.breaches[label] = f"stale: {label} was {seen.quality} again with no source"
        if way == "event" and (device, name) in self._ticks:
            self._ticks[device, name].append(seen.value)
        if (alarm := self._desk.alarms.get(name)) and seen.value not in alarm.passed:
            self.breaches[label] = f"alarm: {label} showed {seen.value}, not one of {alarm.passed}"
        if way == "event" and alarm and alarm is self._desk.unattended[alarm.protocol]:
            self.shown[alarm.protocol].add(seen.value)
        if (device, name) in TIMED:
            self._judge_age(device, name, way, seen, seen.at)

    def _judge_age(self, device, name, way, seen, now):
        is_excused = way == "event" and device in self.away
        if device in self.behind:
            is_excused |= self.observer.latest(device, "healthState", "read").value != 0
        limit = CONFIRMED if (device, name) in self.unconfirmed else STALE_AFTER
        if not seen.is_good or is_excused or (age := now - _made(seen)) <= limit:
            return
        if (device, way) != (_FORWARDER, "event") or now - seen.at > _BACKLOG_PASSES:
            label = f"{device}/{name} by {way}"
            self.breaches[label] = f"stale: {label} was {seen.quality} at an age of {age:.1f} s"


def _made(seen):
    return seen.value[0] if hasattr(seen.value, "__len__") else seen.value
