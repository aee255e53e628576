"""Whole dishes, each with its own database, and the centre: alarms, a partition and a power cut.

The dishes are in one network namespace and the centre in another, so it needs root.
"""

import argparse
import contextlib
import itertools
import os
import queue
import statistics
import sys
import time
from collections import Counter, defaultdict

import tango
import yaml

from benchmarks.facilities import (
    PATIENCE,
    Centre,
    Facility,
    eventually,
    for_each,
    run_contained,
    usage,
)
from benchmarks.measure import Figure, ratio
from benchmarks.rollup import Listener
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.archive import catalogue, history, reader
from ska_elements.archive.database import connect
from ska_elements.archive.location import PASSWORD_VARIABLE, locate
from ska_elements.model import HealthState
from ska_elements.parsing.templates import read_source
from tests.devices.log_site import records
from tests.harness import ROOT, wait_until
from tests.hosts import hosts, ip
from tests.mariadb import PASSWORD
from tests.postgresql import Postgresql
from tests.runtime.rigs import MODULE

TEMPERATURES = "*/receiver/*/rx_lna_temp"
IDLE = 20
QUIET = 0.2
"""Seconds for the work that one fault causes to end, before the next is timed."""


class Dish(Facility):
    def __init__(self, folder, host, number):
        self.number, self.domain = number, f"mid_d{number:04}"
        super().__init__(folder / self.domain, host)
        self.master = self.full_name(f"{self.domain}/elt/master")
        self.archive = f"sqlite://{self.folder}/archive.sqlite"

    def install(self, apart):
        source = read_source(ROOT / "tango_db/mid-dish.yaml.j2", {"dish": str(self.number)})
        description = yaml.safe_load(source.text)
        for device in description["devices"].values():
            is_apart = apart and device["class"] == "AlarmHandler"
            device["server"] = "alarms" if is_apart else f"MidServer/{self.domain}"
            if device["class"] == "Archiver":
                device["properties"]["DatabaseUrl"] = self.archive
        self.start_database()
        self.register(description)
        self.start_servers()
        master = tango.DeviceProxy(self.master)
        eventually(lambda: master.healthState == HealthState.OK, self.master)
        self.receiver = self.proxy(f"{self.domain}/receiver/1")
        self.alarms = self.proxy(f"{self.domain}/elt/alarms")
        for device in (self.receiver, self.alarms):
            device.set_timeout_millis(30_000)


class Faults:
    """Times the way from an amplifier's new temperature to the central alarm's event."""

    def __init__(self, centre, dishes):
        self._alarms = centre.devices["alarms"]
        self._raised = {dish: queue.SimpleQueue() for dish in dishes}
        for dish, raised in self._raised.items():

            def take(event, raised=raised):
                if not event.err and event.attr_value.value == AlarmState.ALARM:
                    raised.put(time.time())

            self._alarms.subscribe_event(f"alarmE{dish.number}", tango.EventType.CHANGE_EVENT, take)

    def time(self, dish):
        tag, raised = f"E{dish.number}", self._raised[dish]
        while not raised.empty():
            raised.get()
        dish.receiver.sim_set(["rx.lna-temp", "30"])
        arrived = raised.get(timeout=PATIENCE)
        cause = dish.receiver.read_attribute("rx_lna_temp")
        assert cause.value == 30
        dish.receiver.sim_release([])
        wait_until(lambda: self._alarms[f"alarm{tag}"].value == AlarmState.RETURNED_TO_NORMAL)
        dish.alarms.Ack(["LnaWarm"])
        self._alarms.Ack([tag])
        return 1000 * (arrived - cause.time.totime())


def idle(dishes):
    """What a dish needs while the centre watches it, on average."""
    groups = defaultdict(list)
    for dish in dishes:
        groups["database"].append(dish.database_process)
        for name, process in dish.servers.items():
            groups["AlarmHandler" if name.endswith("/alarms") else "server"].append(process)
    used = usage(groups, IDLE)
    for name, each in used.items():
        yield from each.figures(f"a dish's {name}")
    yield Figure("a dish: memory (PSS)", sum(each.pss for each in used.values()), "MB")


def start_relay(near, far):
    """A source and a relay beside the dishes, and a second relay beside the centre."""
    source, first, second = (f"benchmark/bare/{name}" for name in ("source", "first", "second"))
    far.add("Rig", source, "source")
    far.start("source", MODULE)
    far.add("Relay", first, "Relay/first", Source=source)
    far.start("first", "benchmarks.relay")
    near.add("Relay", second, "Relay/second", Source=far.full_name(first))
    near.start("second", "benchmarks.relay")
    return far.proxy(source), Listener(near.proxy(second))


def latency(label, faults, relay, dishes, count):
    (source, listener), ours = relay, []
    listener.delays.clear()
    for dish in itertools.islice(itertools.cycle(dishes), max(count, len(dishes))):
        ours.append(faults.time(dish))
        time.sleep(QUIET)
        listener.flip(source)
    medians = statistics.median(ours), statistics.median(listener.delays)
    yield Figure(f"{label}: bare two-hop relay, p50", medians[1], "ms")
    yield Figure(f"{label}: fault to central alarm, p50", medians[0], "ms")
    yield Figure(f"{label}: fault to central alarm, slowest", max(ours), "ms")
    yield ratio(f"{label}: p50, ours / relay", *medians, "ms", at_most=3)


def stir(receivers):
    """Change each amplifier's temperature once a second. This runs on the dishes' side."""
    proxies = [tango.DeviceProxy(name) for name in receivers]
    for step in itertools.count():
        for proxy in proxies:
            proxy.sim_set(["rx.lna-temp", str(15 + step % 5)])
            time.sleep(1 / len(proxies))
        print("stirred", flush=True)


def rows(database, name, since, until):
    listing = catalogue.listing_of(database, name)
    found = history.from_json(reader.fetch(database, listing, since, until, None))
    columns = found.time, map(str, found.value.tolist()), found.quality, found.error
    # The first row is the one that held before.
    return Counter(row for row in zip(*columns, strict=True) if row[0] > since)


def compare(url, dishes, since, until):
    """Count the dishes' own rows of all that the centre archives, and those not in both."""
    total = different = 0
    with contextlib.closing(connect(locate(url))) as central:
        names = catalogue.attributes(central, ())
        for dish in dishes:
            with contextlib.closing(connect(locate(dish.archive))) as own:
                for name in (each for each in names if each.startswith(dish.full_name(""))):
                    ours, theirs = (rows(each, name, since, until) for each in (central, own))
                    total += theirs.total()
                    if odd := (ours - theirs) + (theirs - ours):
                        different += odd.total()
                        print(name, f"from {since} to {until}: only at the centre")
                        print(*ours - theirs, "and only at the dish", *theirs - ours, sep="\n")
    return total, different


def partition(centre, dishes, postgresql, seconds):
    archiver = centre.devices["archiver"]
    receivers = [dish.full_name(f"{dish.domain}/receiver/2") for dish in dishes]
    stirrer = dishes[0].run([sys.executable, "-m", __spec__.name, "--stir", *receivers])
    stirrer.wait_for("stirred")
    since, filled = time.time(), archiver.filledEvents
    ip("link", "set", "to2", "nomaster")
    time.sleep(seconds)
    yield Figure("partition: attributes cut off", archiver.AttributeNokNumber, at_least=len(dishes))
    ip("link", "set", "to2", "master", "switch")
    began = time.monotonic()
    centre.wait_until_ready()
    yield Figure("partition: from its end until all is well", time.monotonic() - began, "s")
    until = time.time()
    eventually(lambda: not postgresql.sql("SELECT 1 FROM ska_gap LIMIT 1"), "the last gap's end")
    yield Figure("partition: from its end until no gap is left", time.monotonic() - began, "s")
    assert stirrer.alive, stirrer.output
    stirrer.kill()
    yield Figure("partition: events fetched", archiver.filledEvents - filled, at_least=1)
    total, different = compare(postgresql.url, dishes, since, until)
    yield Figure("partition: the dishes' rows", total, at_least=len(dishes) * seconds / 2)
    yield Figure("partition: rows that are not in both archives", different, at_most=0)


def power_cut(centre, dishes, faults, relay, count):
    quarter = max(1, len(dishes) // 4)
    rest, killed = dishes[:-quarter], dishes[-quarter:]
    for dish in killed:
        dish.cut_power()
    alarms, logger = centre.devices["alarms"], centre.devices["logger"]
    eventually(lambda: len(alarms.failedAlarms or ()) >= quarter, "the loss being noticed")

    def serve(label, some, count):
        def latest(dish):
            return records(logger, source=f"{dish.domain}/receiver/1")

        before, since = {dish: latest(dish) for dish in some}, time.time()
        yield from latency(label, faults, relay, some, count)
        with contextlib.closing(connect(locate(centre.url))) as central:
            for dish in some:
                name = dish.full_name(f"{dish.domain}/receiver/1/rx_lna_temp")
                eventually(lambda d=dish: latest(d) != before[d], f"{dish.domain}'s log record")
                eventually(
                    lambda n=name: any(row[1] == "30.0" for row in rows(central, n, since, None)),
                    f"{dish.domain}'s fault in the central archive",
                )

    yield from serve(f"{quarter} killed", rest, count)
    began = time.monotonic()
    for_each(Dish.restore_power, killed)
    centre.wait_until_ready()
    yield Figure("from power's return until all is well", time.monotonic() - began, "s")
    for dish in killed:  # Our own connections are stale.
        wait_until(lambda d=dish: d.receiver.ping() and d.alarms.ping())
    yield from serve("recovered", killed, count)


def figures(folder, options):
    with contextlib.ExitStack() as stack:
        near, far = stack.enter_context(hosts(2))
        began = time.monotonic()
        postgresql = stack.enter_context(Postgresql(folder / "postgresql", data_in=folder))
        dishes = [stack.push(Dish(folder, far, n + 1)) for n in range(options.dishes)]
        for_each(lambda dish: dish.install(not options.one_server), dishes)
        centre = stack.enter_context(Centre(folder / "centre", near))
        masters = [dish.master for dish in dishes]
        centre.register_for(masters, "LnaWarm", postgresql.url, [TEMPERATURES])
        centre.start_servers()
        faults = Faults(centre, dishes)
        relay = start_relay(centre, stack.enter_context(Facility(folder / "bare", far)))
        centre.wait_until_ready()
        yield Figure(f"start of {len(dishes)} dishes and the centre", time.monotonic() - began, "s")
        yield from idle(dishes)
        yield from latency("all running", faults, relay, dishes, options.faults)
        yield from partition(centre, dishes, postgresql, options.partition)
        yield from power_cut(centre, dishes, faults, relay, options.faults)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dishes", type=int, default=32)
    parser.add_argument("--partition", type=float, default=300, help="seconds")
    parser.add_argument("--faults", type=int, default=96, help="timed in each phase")
    parser.add_argument("--one-server", action="store_true", help="with the AlarmHandler in it too")
    parser.add_argument("--stir", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.stir:
        stir(options.stir)
    if not 2 <= options.dishes <= 197:
        parser.error("--dishes is from 2 to 197")
    os.environ[PASSWORD_VARIABLE] = PASSWORD
    return run_contained(figures, options)


if __name__ == "__main__":
    sys.exit(main())
