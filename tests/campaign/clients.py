"""Faults of a server's clients: a subscriber that is stopped, and one that is slow."""

import contextlib
import itertools
import os
import threading
import time

import numpy as np
import tango

from ska_elements.archive import ArchiveError
from tests.campaign.checks import MASTER, STALE_AFTER, point
from tests.campaign.desk import HANDLER
from tests.campaign.instruments import PERIOD
from tests.campaign.plant import PROTOCOLS, devices_of

LONGEST_PAUSE = 2.0
NOTICEABLE = 0.75
"""A pause of this many seconds may come only once."""
GROWTH_STOPPED, GROWTH_SLOW = 120.0, 300.0
"""Megabytes that a server may take for such a client. The KATCP bridge is sent 190 and 380."""
RESUMES = 30.0

_STALL, _STALL_LARGE = 6.0, 12.0
_RECONNECTED = 24.0
"""Long enough for a client that was dropped to have subscribed again."""
_SLOWNESS = 1.0
"""Seconds that each of a slow client's callbacks takes."""
_PROBE_PERIOD = 0.2
_STORING_PERIOD = 2.0
"""An Archiver gathers a trickle of events for this long."""
_FITS_PERIOD = 2.0

_EVENTS = {
    **{p: {"/".join(point(p, "tick")): PERIOD} for p in PROTOCOLS},
    "master": {f"{MASTER}/katcpTick": PERIOD},
    "alarms": {f"{HANDLER}/alarmgaugeHigh": PERIOD},
    "logger": {"trial/elt/logger/logRecords": 0.5},
    "telmodel": {"trial/elt/telmodel/katcpTick": PERIOD},
    "subarray": {"trial/subarray/telmodel/secopTick": PERIOD},
    "archiver": {"trial/elt/archiver/storedEvents": _STORING_PERIOD},
}
"""For each server, the attributes whose events are timed, and the seconds between them."""
_LARGE = {
    "katcp": "trial/bridge/katcp/bulk",
    "secop": "trial/bridge/secop/m_bulk",
    "delayline": "trial/bridge/delayline/VME_bulk_stream",
    "telmodel": "trial/elt/telmodel/bulk",
    "subarray": "trial/subarray/telmodel/bulk",
}
_CHATTER = {"master": ("masterLoad", 1000), "alarms": ("p0", 100)}


def stop_client(server, trial):
    with stalled_client(server, trial):
        trial.carry_on()
        trial.wait(_STALL_LARGE if server in _LARGE else _STALL)


def slow_client(server, trial):
    with stalled_client(server, trial, is_slow=True):
        trial.carry_on()
        trial.wait(_RECONNECTED if server in _LARGE else _STALL)


@contextlib.contextmanager
def stalled_client(server, trial, is_slow=False):
    """Load a server, stall one of its two subscribers, and judge the server and then the client."""
    plant, periods = trial.plant, dict(_EVENTS[server])
    periods |= {_LARGE[server]: 2 * PERIOD} if server in _LARGE else {}
    arguments = [*devices_of(server), "--", *periods]
    # With Tango's backlog of 1,000 events, a slow client would take minutes to hold anything up.
    backlog = {"TANGO_EVENT_BUFFER_HWM": "4"} if is_slow else {}
    with (
        _loaded(server, trial) as signs,
        plant.client("good-client", arguments) as good,
        plant.client("stalled-client", arguments, backlog) as stalled,
    ):
        trial.until(lambda: ["not subscribed"] * _unsubscribed(good, stalled), 2 * STALE_AFTER)
        ready = time.time()
        for client in (good, stalled):
            trial.until(lambda client=client: _unheard(client, periods, ready), STALE_AFTER)
        sizes, began = [plant.megabytes(server)], time.monotonic()
        with (
            _slowed(plant) if is_slow else plant.stopped("stalled-client"),
            _probing(lambda: sizes.append(plant.megabytes(server))),
        ):
            yield
            ended = time.monotonic()
        resumed = time.time()
        for name, period in periods.items():
            moments = [at for at, stamp in _events(good, name) if stamp is not None]
            signs[f"events of {name}"] = period, moments
        judge_pauses(trial.outcome, signs, began, ended)
        trial.outcome.figures["grew"] = grown = max(sizes) - sizes[0]
        if grown > (GROWTH_SLOW if is_slow else GROWTH_STOPPED):
            trial.outcome.failures.append(f"memory: the server grew by {grown:.0f} MB")
        trial.until(lambda: _unheard(stalled, periods, resumed, errors_since=ended), RESUMES)
        trial.outcome.figures["client told"] = time.monotonic() - ended


def _pauses(moments, period, began, ended):
    """By how much each interval between signs of life was longer than is usual."""
    edges = [began, *(x for x in moments if began < x < ended), ended]
    return [max(0, later - earlier - period) for earlier, later in itertools.pairwise(edges)]


def judge_pauses(outcome, signs, began, ended):
    """`signs` has the usual period and the moments of each thing that must go on."""
    outcome.figures["paused"] = 0
    for name, (period, moments) in signs.items():
        found = _pauses(moments, period, began, ended)
        outcome.figures["paused"] = max(outcome.figures["paused"], *found)
        noticeable = [f"{x:.1f} s" for x in found if x > NOTICEABLE]
        if max(found) > LONGEST_PAUSE or len(noticeable) > 1:
            outcome.failures.append(f"held up: {name} paused for {', '.join(noticeable)}")


def _unsubscribed(*clients):
    return any("subscribed" not in client.output for client in clients)


def _events(client, name):
    """When each event came, and its timestamp, which is None for an error."""
    for line in client.output.split("\n")[:-1]:
        match line.split():
            case ["event", at, attribute, stamp] if attribute == name.lower():
                yield float(at), None if stamp == "error" else float(stamp)


def _unheard(client, names, since, errors_since=float("inf")):
    """Events that waited in a queue are no news, so this goes by their timestamps."""
    for name in names:
        events = _events(client, name)
        if not any(at > errors_since if stamp is None else stamp > since for at, stamp in events):
            yield f"deaf: a client has nothing new of {name}"


@contextlib.contextmanager
def _slowed(plant):
    plant.tell("stalled-client", _SLOWNESS)
    try:
        yield
    finally:
        plant.tell("stalled-client", 0)


@contextlib.contextmanager
def _loaded(server, trial):
    """Make a server push much, and use it. Give each use's period and its signs of life."""
    device = _LARGE[server].rpartition("/")[0] if server in _LARGE else devices_of(server)[0]
    proxy, tick = trial.patient(device), point(server if server in PROTOCOLS else "mcs", "tick")
    uses = {
        "reads": (0, _counted(lambda: proxy.read_attribute("healthState"))),
        "commands": (0, _counted(lambda: proxy.command_inout("Status"))),
        "archiving": (_STORING_PERIOD, lambda: trial.audit.latest("/".join(tick))),
    }
    with contextlib.ExitStack() as stack:
        if server in PROTOCOLS:
            stack.enter_context(trial.plant.ordered(server, is_bulky=True))
        elif server in _CHATTER:
            stack.enter_context(trial.plant.ordered("plain", chatter=_CHATTER[server]))
        elif server in _LARGE:
            uses["writes"] = PERIOD, _counted(lambda: proxy.write_attribute("bulk", _array()))
        elif server == "logger":
            uses["logging"] = 0, _counted(lambda: proxy.Log(_log_record()))
        if server == "delayline":
            file = proxy.StartRecording(600)
            stack.callback(os.unlink, file)
            stack.callback(proxy.StopRecording)
            uses["recording"] = _FITS_PERIOD, lambda: os.path.getsize(file)
            trial.until(lambda: proxy.read_attribute("VME_bulk_stream") and [], STALE_AFTER)
        yield {
            name: (period + _PROBE_PERIOD, stack.enter_context(_probing(use)))
            for name, (period, use) in uses.items()
        }


def _array():
    return np.full(50_000, round(time.monotonic(), 1))


def _log_record():
    return [str(int(time.time() * 1000)), "ERROR", "trial/desk/1", "x" * 4000, "", ""]


def _counted(call):
    numbers = itertools.count()
    return lambda: (call(), next(numbers))[1]


@contextlib.contextmanager
def _probing(call):
    """Call a function again and again. Give the moments at which its result was a new one."""
    moments, ended = [], threading.Event()

    def probe():
        last = None
        with tango.EnsureOmniThread():
            while not ended.wait(_PROBE_PERIOD):
                with contextlib.suppress(tango.DevFailed, ArchiveError, OSError):
                    if (result := call()) not in (last, None):
                        moments.append(time.monotonic())
                    last = result

    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    try:
        yield moments
    finally:
        ended.set()
        thread.join()
