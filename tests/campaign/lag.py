"""Faults in which all processes answer, but something is late, quiet or has the wrong time."""

import contextlib
import time

import tango

from tests.campaign.checks import CONFIRMED, MASTER, STALE_AFTER, bridged, derived, point
from tests.campaign.desk import ACKNOWLEDGED, ALARM, HANDLER
from tests.campaign.plant import PROTOCOLS, SOURCES, devices_of

BEHIND = 5.0 + 3.0
"""A consumer must own up to being 5 s behind, and has 3 s to do so while it is starved."""
PROMPT = 2.0
"""Seconds for an alarm to show, or for an operator's action, beside an input that chatters."""

CONSUMERS = {
    "alarms": (HANDLER, "alarmsLoad"),
    "archiver": ("trial/elt/archiver", "archiverLoad"),
    "master": (MASTER, "masterLoad"),
    "subarray": ("trial/subarray/telmodel", "subarrayLoad"),
}
"""For each server, its device that follows the plain one, and an input that only it follows."""

_FLOOD = 2500
"""Events a second. That is more than a tenth of a core can take."""
_STARVATION = 20.0
_CHATTERING = 12.0
_OLD = 2.0
_EXCURSION = 0.6


def starve(server, trial):
    with starved(server, trial):
        ends, is_alarms = time.monotonic() + _STARVATION, server == "alarms"
        while time.monotonic() < ends:
            if is_alarms and trial.checks.alarm_lag("plain") is None:
                trial.desk.disturb(["plain"])
            trial.wait(0.5)
            judge_lag(server, trial)
        trial.look_at_archive()


@contextlib.contextmanager
def starved(server, trial):
    trial.checks.behind.update(devices_of(server))
    trial.audit.allow_gaps(SOURCES if server == "archiver" else ())
    with _flooded(CONSUMERS[server][1], _FLOOD, trial), trial.plant.starved(server):
        yield


def _flooded(name, rate, trial):
    return trial.plant.ordered("plain", chatter=(name, rate))


def judge_lag(server, trial):
    """A consumer must be up to date, or say that it is not."""
    checks, device = trial.checks, CONSUMERS[server][0]
    if server == "alarms":
        lag = checks.alarm_lag("plain") or 0
    elif server == "archiver":
        tick = trial.audit.latest("/".join(point("plain", "tick")))
        lag = time.monotonic() - tick if tick else 0
    else:
        seen = checks.observer.latest(device, "plainTick", "read")
        lag = seen.at - seen.value if seen.is_good else 0
    trial.outcome.figures["behind"] = max(lag, trial.outcome.figures.get("behind", 0))
    if lag <= BEHIND:
        return
    proxy = trial.patient(device)
    unsaid = ["its health is OK"] * (proxy.healthState == 0)
    if server == "alarms":
        unsaid += ["no input has failed"] * (proxy.alarmInputFailure not in (ALARM, ACKNOWLEDGED))
    if unsaid:
        checks.breaches.setdefault(device, f"lag: {device} is {lag:.1f} s behind, but {unsaid[0]}")


def fall_quiet(source, trial):
    """It answers requests, and its values move, but it sends nothing unasked."""
    checks, values = trial.checks, bridged(source) + derived(source)
    checks.unconfirmed.update(values)
    trial.audit.allow_gaps([source])
    trial.audit.allow_late([source] if source in PROTOCOLS else [], CONFIRMED)
    with trial.plant.ordered(source, is_quiet=True):
        began = time.monotonic()
        trial.desk.disturb([source])

        def unnoticed():
            yield from checks.still_old(values, began + 1)
            yield from checks.alarms_differ(or_blind=source)
            tick = trial.audit.latest(name := "/".join(point(source, "tick")))
            yield from [f"archive: {name} ends in an old value"] * bool(tick and tick < began + 1)

        trial.expect(unnoticed, CONFIRMED, "noticed")
        trial.look_at_archive()


def skew(source, seconds, trial):
    with skewed(source, seconds, trial):
        no_alarm_is_hidden(source, trial)


@contextlib.contextmanager
def skewed(source, seconds, trial):
    """An instrument's clock is wrong, and its bridge must say so."""
    with trial.plant.ordered(source, clock=seconds):
        if source in PROTOCOLS:
            bridge = trial.patient(point(source, "tick")[0])

            def unsaid():
                if bridge.healthState == 0 or "clock" not in str(bridge.healthInfo):
                    yield f"clock: {bridge.name()} does not say that its instrument's is wrong"

            trial.expect(unsaid, CONFIRMED, "noticed")
        yield


def no_alarm_is_hidden(source, trial):
    """Two changes in quick succession must both be annunciated, and so must a value's age."""
    trial.until(trial.checks.alarms_differ, STALE_AFTER)
    shown = trial.checks.shown[source]
    shown.clear()
    for _ in range(2):
        trial.desk.disturb([source])
        # Twice the period at which an MCS subsystem is polled.
        trial.wait(_EXCURSION)
    trial.until(lambda: ["alarm: an excursion was not annunciated"] * (len(shown) < 2), STALE_AFTER)
    if source == "mcs":
        return  # Each poll gives a value anew, so none grows old.
    handler = trial.patient(HANDLER)
    handler.Load(f"tag=old;formula=age({'/'.join(point(source, 'beat'))}) > {_OLD}")

    def unless(is_annunciated, complaint):
        seen = handler.read_attribute("alarmold")
        wanted = tango.AttrQuality.ATTR_ALARM if is_annunciated else tango.AttrQuality.ATTR_VALID
        return [f"alarm: age() {complaint}"] * (seen.quality != wanted)

    try:
        trial.until(lambda: unless(False, "takes new values for old"), STALE_AFTER)
        with trial.plant.ordered(source, is_beating=False):
            trial.until(lambda: unless(True, "does not notice an old value"), _OLD + 2 * PROMPT)
    finally:
        handler.Remove("old")


def chatter(trial):
    with chattering(trial):
        ends = time.monotonic() + _CHATTERING
        while time.monotonic() < ends:
            work_promptly(trial)
            trial.wait(1)


@contextlib.contextmanager
def chattering(trial):
    """One of a hundred gauges under a wildcard crosses its limit a thousand times a second."""
    handler = trial.patient(HANDLER)
    with _flooded("p0", 1000, trial):
        trial.until(lambda: ["no alarm chatters"] * (handler.alarmgaugeHigh != ALARM), STALE_AFTER)
        yield


def work_promptly(trial):
    """An operator acts, and then an input crosses its limit. Each must show soon."""
    steps = {"an action": trial.desk.act, "an alarm": lambda: trial.desk.disturb(())}
    for name, step in steps.items():
        began = time.monotonic()
        step()
        trial.until(trial.checks.alarms_differ, STALE_AFTER)
        seconds = time.monotonic() - began
        trial.outcome.figures["answered"] = max(seconds, trial.outcome.figures.get("answered", 0))
        if seconds > PROMPT:
            trial.checks.breaches[name] = f"held up: {name} took {seconds:.1f} s to show"
