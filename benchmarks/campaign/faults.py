"""The faults. Each begins, lasts as long as its checks need, and ends."""

import contextlib
import random
import signal
import time
from functools import partial

import tango

from benchmarks.campaign.checks import MASTER, STALE_AFTER, point
from benchmarks.campaign.plant import DATABASES, PROTOCOLS, SERVER_OF, SERVERS, devices_of

_TIME_OUT = 5.0
"""Long enough for every peer's call to have failed."""
_HEARTBEATS = 22.0
"""Long enough for Tango to give up on a source of events."""


def kill(server, trial):
    trial.checks.away.update(devices_of(server))
    trial.plant.end(server)
    try:
        _without(server, trial)
    finally:
        trial.plant.start(server)
        trial.checks.observer.subscribe_again(devices_of(server))


def stop(server, trial):
    trial.checks.away.update(devices_of(server))
    with _stopped(trial, server):
        _without(server, trial, _TIME_OUT)
    trial.checks.observer.subscribe_again(devices_of(server))


def init(server, trial):
    trial.desk.disturb(_lost_with(server))
    for device in devices_of(server):
        _patient(device).Init()


def restart(server, trial):
    trial.desk.disturb(_lost_with(server))
    for device in devices_of(server):
        _patient(f"dserver/ElementServer/{server}").DevRestart(device)


def end_database(number, database, trial):
    trial.plant.end(database, number=number)
    try:
        trial.carry_on(at_least=2)
    finally:
        trial.plant.start(database)


def stop_database(database, trial):
    with _stopped(trial, database):
        trial.carry_on(at_least=_TIME_OUT)


def die(protocol, trial):
    trial.plant.end(f"{protocol}-instrument")
    try:
        _without_instruments([protocol], trial, _TIME_OUT)
    finally:
        trial.plant.start(f"{protocol}-instrument")


def hang(protocol, trial):
    """It lasts until the last values are too old, and the bridge has tried to connect again."""
    with _stopped(trial, f"{protocol}-instrument"):
        _without_instruments([protocol], trial, STALE_AFTER + _TIME_OUT)


def babble(protocol, trial):
    with _ordered(trial, protocol, garbage="babble"):
        _without_instruments([protocol], trial)


def noise(protocol, trial):
    def count():
        return trial.checks.observer.latest(f"trial/bridge/{protocol}", "badInputs", "event").value

    before = count()
    with _ordered(trial, protocol, garbage="noise"):
        trial.desk.disturb([protocol])
        trial.until(lambda: ["badInputs has not risen"] * (count() == before), STALE_AFTER)


def change_interface(protocol, trial):
    """A point goes, and comes back with another type where the protocol has types."""
    other = "int" if trial.plant.orders[protocol].spare == "float" else "float"
    trial.plant.order(protocol, spare=None)
    trial.desk.disturb([protocol])
    trial.expect(lambda: trial.checks.still_good([point(protocol, "spare")]))
    trial.plant.order(protocol, spare=other)


def cut_off_instruments(trial):
    with trial.plant.partition("instruments", "bridges"):
        _without_instruments(PROTOCOLS, trial)


def cut_off_bridges(seconds, trial):
    with trial.plant.partition("bridges", "element"):
        trial.expect_loss(PROTOCOLS, at_bridge=False)
        trial.carry_on(PROTOCOLS, seconds)


def cut_off_databases(host, trial):
    with trial.plant.partition(host, "databases"):
        trial.carry_on(at_least=2 * _TIME_OUT)


def fill_disk(trial):
    with trial.plant.full_disk():
        # The journal has room of its own until its write-ahead log must grow.
        assert not all(trial.desk.act() for _ in range(2000)), "the journal never noticed"
        trial.carry_on(at_least=_TIME_OUT)


def step_clock(host, seconds, trial):
    offset = trial.plant.step_clock(host, seconds)
    device = MASTER if host == "element" else "trial/bridge/mcs"

    def unstepped():
        error = _patient(device).read_attribute("Status").time.totime() - time.time() - offset
        return [f"the clock of {device} is {error:.0f} s out"] * (abs(error) > 60)

    trial.until(unstepped, STALE_AFTER)
    trial.carry_on()
    # Tango's heartbeats follow the time of day, and a missing one is noticed late.
    trial.stay_well(_HEARTBEATS if seconds < 0 and host == "bridges" else 1)


def cut_power(trial):
    """Everything dies at once, and the servers are started before their databases."""
    trial.checks.away.update(SERVER_OF)
    trial.plant.end(*SERVERS, *DATABASES)
    trial.desk.disturb(PROTOCOLS)
    trial.plant.start(*SERVERS, *DATABASES)
    trial.checks.observer.subscribe_again(SERVER_OF)


def _each(kinds, victims):
    return {f"{kind} {x}": partial(fault, x) for kind, fault in kinds.items() for x in victims}


FAULTS = {
    **_each({"kill": kill, "stop": stop, "init": init, "restart": restart}, SERVERS),
    **_each({"kill": partial(end_database, signal.SIGKILL), "stop": stop_database}, DATABASES),
    **_each({"terminate": partial(end_database, signal.SIGTERM)}, DATABASES),
    **_each({"die": die, "hang": hang, "noise": noise, "babble": babble}, PROTOCOLS),
    **_each({"interface": change_interface}, PROTOCOLS),
    "partition instruments/bridges": cut_off_instruments,
    "partition bridges/element": partial(cut_off_bridges, 0),
    "partition bridges/element long": partial(cut_off_bridges, _HEARTBEATS),
    "partition bridges/databases": partial(cut_off_databases, "bridges"),
    "partition element/databases": partial(cut_off_databases, "element"),
    "disk full": fill_disk,
    **{
        f"clock {host} {seconds:+}": partial(step_clock, host, seconds)
        for host in ("bridges", "element")
        for seconds in (3600, -3600)
    },
    "power cut": cut_power,
}


def deal(names, count, seed):
    """Shuffle the faults again and again, so that each comes once before any comes twice."""
    shuffler, dealt = random.Random(seed), []
    while len(dealt) < count:
        dealt += shuffler.sample(names, len(names))
    return dealt[:count]


def _lost_with(server):
    return [server] if server in PROTOCOLS else []


def _without(server, trial, seconds=0.0):
    if lost := _lost_with(server):
        trial.expect_loss(lost, at_bridge=False)
    trial.carry_on(lost, seconds)


def _without_instruments(protocols, trial, seconds=0.0):
    trial.expect_loss(protocols, at_bridge=True)
    trial.carry_on(protocols, seconds)


def _patient(device):
    proxy = tango.DeviceProxy(device)
    proxy.set_timeout_millis(int(STALE_AFTER * 1000))
    return proxy


@contextlib.contextmanager
def _stopped(trial, name):
    trial.plant.processes[name].send(signal.SIGSTOP)
    try:
        yield
    finally:
        trial.plant.processes[name].send(signal.SIGCONT)


@contextlib.contextmanager
def _ordered(trial, protocol, garbage):
    trial.plant.order(protocol, garbage=garbage)
    try:
        yield
    finally:
        trial.plant.order(protocol, garbage=None)
