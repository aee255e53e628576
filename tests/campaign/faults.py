"""The faults. Each begins, lasts as long as its checks need, and ends."""

import random
import signal
import time
from functools import partial

from tests.campaign import lag
from tests.campaign.archive import run_sql
from tests.campaign.checks import MASTER, STALE_AFTER, point
from tests.campaign.clients import slow_client, stalled_client, stop_client
from tests.campaign.desk import HANDLER
from tests.campaign.plant import (
    DATABASES,
    PROTOCOLS,
    SERVER_OF,
    SERVERS,
    SOURCES,
    devices_of,
    host_of,
)

_TIME_OUT = 5.0
"""Long enough for every peer's call to have failed."""
_HEARTBEATS = 22.0
"""Long enough for Tango to give up on a source of events."""
_CLOCKS_AGREE = 5.0
_HOUR = 3600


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
    with trial.plant.stopped(server):
        _without(server, trial, _TIME_OUT)
    trial.checks.observer.subscribe_again(devices_of(server))


def init(server, trial):
    trial.audit.allow_gaps(_unarchived_without(server))
    trial.desk.disturb(_lost_with(server))
    for device in devices_of(server):
        trial.patient(device).Init()


def restart(server, trial):
    trial.audit.allow_gaps(_unarchived_without(server))
    trial.desk.disturb(_lost_with(server))
    for device in devices_of(server):
        trial.patient(f"dserver/ElementServer/{server}").DevRestart(device)


def end_database(number, database, trial):
    with trial.plant.ended(database, number=number):
        trial.carry_on(at_least=2)


def stop_database(database, trial):
    with trial.plant.stopped(database):
        trial.carry_on(at_least=_TIME_OUT)


def die(protocol, trial):
    with trial.plant.ended(f"{protocol}-instrument"):
        _without_instruments([protocol], trial, _TIME_OUT)


def hang(protocol, trial):
    """It lasts until the last values are too old, and the bridge has tried to connect again."""
    with trial.plant.stopped(f"{protocol}-instrument"):
        _without_instruments([protocol], trial, STALE_AFTER + _TIME_OUT)


def babble(protocol, trial):
    with trial.plant.ordered(protocol, garbage="babble"):
        _without_instruments([protocol], trial)


def noise(protocol, trial):
    def count():
        return trial.checks.observer.latest(f"trial/bridge/{protocol}", "badInputs", "event").value

    before = count()
    trial.audit.allow_gaps([protocol] * (protocol == "delayline"))
    with trial.plant.ordered(protocol, garbage="noise"):
        trial.desk.disturb([protocol])
        trial.until(lambda: ["badInputs has not risen"] * (count() == before), STALE_AFTER)


def change_interface(protocol, trial):
    """A point goes, and comes back with another type where the protocol has types."""
    other = "int" if trial.plant.orders[protocol].spare == "float" else "float"
    # A SECoP node tells of the change by closing its connections.
    trial.audit.allow_gaps([protocol] * (protocol == "secop"))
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
        trial.look_at_archive()


def cut_off_databases(host, trial):
    with trial.plant.partition(host, "databases"):
        trial.carry_on(at_least=2 * _TIME_OUT)


def fill_disk(trial):
    trial.audit.allow_gaps(SOURCES)
    handler = trial.patient(HANDLER)
    with trial.plant.full_disk():
        # The journal has room of its own until its write-ahead log must grow.
        for _ in range(2000):
            trial.desk.act()
            if "the disk is full" in str(handler.healthInfo):
                break
        else:
            raise AssertionError("the handler never said that the disk is full")
        trial.carry_on(at_least=_TIME_OUT)


def step_clock(host, seconds, trial):
    """The instruments keep their bridges' time. At the end the host boots with the right one."""
    plant, servers = trial.plant, [x for x in SERVERS if host_of(x) == host]
    device = trial.patient(MASTER if host == "element" else "trial/bridge/mcs")

    def unstepped():
        error = device.read_attribute("Status").time.totime() - time.time() - seconds
        return [f"the clock of {device.name()} is {error:.0f} s out"] * (abs(error) > 60)

    def set_clocks(offset):
        plant.set_clock(host, offset)
        for protocol in PROTOCOLS if host == "bridges" else ():
            plant.order(protocol, clock=offset)

    trial.audit.allow_gaps(PROTOCOLS if host == "bridges" else SOURCES)
    # An Archiver says so while its clock is behind rows that it has stored, and so does its master.
    if host == "element":
        trial.checks.rightly_unwell.update([*devices_of("archiver"), MASTER])
    set_clocks(seconds)
    try:
        trial.until(unstepped, STALE_AFTER)
        # A host's clock and its instruments' are not set at one instant, and a bridge may say so.
        trial.carry_on(at_least=_CLOCKS_AGREE if host == "bridges" else 0)
        # Tango's heartbeats follow the time of day, and a missing one is noticed late.
        trial.stay_well(_HEARTBEATS if seconds < 0 and host == "bridges" else 1)
    finally:
        trial.checks.away.update(devices_of(*servers))
        with plant.ended(*servers):
            set_clocks(0)
        trial.checks.observer.subscribe_again(devices_of(*servers))
    if host == "element":
        trial.recover()
        trial.compare_archive(step=seconds)
        _begin_new_archive(trial)


def _begin_new_archive(trial):
    """Rows that are dated an hour ahead would be in the way for as long."""
    plant = trial.plant
    trial.checks.away.update(devices_of("archiver"))
    with plant.ended("archiver"):
        for file in plant.disk.rglob("*.spool*"):
            file.unlink()
        run_sql(plant.hosts["databases"].address, "CREATE OR REPLACE DATABASE hdbpp")
    trial.checks.observer.subscribe_again(devices_of("archiver"))
    trial.until(lambda: trial.audit.unfinished(0), 4 * STALE_AFTER)
    trial.checks.rightly_unwell.clear()
    trial.audit.begin()


def cut_power(trial):
    """Everything dies at once, and the servers are started before their databases."""
    trial.checks.away.update(SERVER_OF)
    trial.audit.allow_gaps(SOURCES)
    trial.plant.end(*SERVERS, *DATABASES)
    trial.desk.disturb(PROTOCOLS)
    trial.plant.start(*SERVERS, *DATABASES)
    trial.checks.observer.subscribe_again(SERVER_OF)


def kill_archiver_without_database(trial):
    """What it has spooled must reach the database, and the gap must come after that."""
    with trial.plant.ended("archive-database"):
        trial.carry_on(at_least=2)
        trial.checks.away.update(devices_of("archiver"))
        trial.audit.allow_gaps(SOURCES)
        with trial.plant.ended("archiver"):
            trial.wait(_TIME_OUT)
        trial.checks.observer.subscribe_again(devices_of("archiver"))
        trial.wait(_TIME_OUT)


def fill_disk_without_database(trial):
    with trial.plant.ended("archive-database"):
        fill_disk(trial)


def die_without_tango_database(trial):
    with trial.plant.stopped("tango-database"):
        die("secop", trial)
        since = time.monotonic()
        trial.until(lambda: trial.checks.not_flowing([point("secop", "tick")], since), STALE_AFTER)


def kill_blind_handler(trial):
    """Started again, it must still know that it cannot see."""
    with trial.plant.ended("katcp-instrument"):
        trial.expect_loss(["katcp"], at_bridge=True)
        trial.lost.add("katcp")
        kill("alarms", trial)
        trial.until(lambda: trial.checks.unnoticed(["katcp"]), 2 * STALE_AFTER)


def kill_amid_chatter(trial):
    with lag.chattering(trial):
        trial.begin_again()
        kill("secop", trial)


def starve_with_hung_bridge(trial):
    with lag.starved("archiver", trial):
        trial.wait(_TIME_OUT)
        trial.begin_again()
        stop("mcs", trial)
        lag.judge_lag("archiver", trial)


def stall_client_and_lose_instrument(trial):
    with stalled_client("delayline", trial):
        trial.begin_again()
        die("katcp", trial)


def hang_with_slow_clock(trial):
    """After a loss, events that are stamped before the latest read look like held-back ones."""
    with lag.skewed("plain", -_HOUR, trial):
        with trial.plant.stopped("plain-instrument"):
            trial.expect_loss(["plain"], at_bridge=False)
            trial.checks.marked.clear()
        trial.until(trial.checks.blind, 2 * STALE_AFTER)
        lag.no_alarm_is_hidden("plain", trial)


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
        for seconds in (_HOUR, -_HOUR)
    },
    "power cut": cut_power,
    **_each({"stopped-client": stop_client, "slow-client": slow_client}, SERVERS),
    **_each({"starve": lag.starve}, lag.CONSUMERS),
    **_each({"quiet": lag.fall_quiet}, ("plain", "katcp")),
    **{
        f"skew {source} {seconds:+}": partial(lag.skew, source, seconds)
        for source in SOURCES
        for seconds in (_HOUR, -_HOUR)
    },
    "chatter": lag.chatter,
    "both kill archive-database, kill archiver": kill_archiver_without_database,
    "both kill archive-database, disk full": fill_disk_without_database,
    "both stop tango-database, die secop": die_without_tango_database,
    "both die katcp, kill alarms": kill_blind_handler,
    "both chatter, kill secop": kill_amid_chatter,
    "both starve archiver, stop mcs": starve_with_hung_bridge,
    "both stopped-client delayline, die katcp": stall_client_and_lose_instrument,
    "both skew plain, hang plain": hang_with_slow_clock,
}


def deal(names, count, seed):
    """Shuffle the faults again and again, so that each comes once before any comes twice."""
    shuffler, dealt = random.Random(seed), []
    while len(dealt) < count:
        dealt += shuffler.sample(names, len(names))
    return dealt[:count]


def _lost_with(server):
    return [server] if server in PROTOCOLS else []


def _unarchived_without(server):
    return SOURCES if server == "archiver" else _lost_with(server)


def _without(server, trial, seconds=0.0):
    trial.audit.allow_gaps(_unarchived_without(server))
    if lost := _lost_with(server):
        trial.expect_loss(lost, at_bridge=False)
    trial.carry_on(lost, seconds)
    trial.look_at_archive()


def _without_instruments(protocols, trial, seconds=0.0):
    trial.expect_loss(protocols, at_bridge=True)
    trial.carry_on(protocols, seconds)
