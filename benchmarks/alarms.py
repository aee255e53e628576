"""The AlarmHandler beside Achtung and a bare PyTango relay, one after another on the same source.

Achtung has its best settings: the new evaluator, and both its scan and the Tango polling behind
its ActiveAlarms event at 0.1 s.
"""

import argparse
import contextlib
import math
import signal
import statistics
import sys
import time
from dataclasses import dataclass

import tango

from benchmarks.alarms_peers import LIMIT
from benchmarks.measure import Figure, cpu_percent, peak_megabytes, report, temporary_site
from tests.harness import BIN, ROOT, wait_until

PEERS = "benchmarks.alarms_peers"
LOOPBACK = ("-ORBendPoint", "giop:tcp:127.0.0.1:")
PULSES, PULSE = 50, 0.005
SCAN = 0.1
PATIENCE = 240


@dataclass
class Result:
    start: float
    idle: float
    p50: float
    p99: float
    flood: float
    pulses: int
    megabytes: float


class Contender:
    """Has `count` alarms, and notes when a subscriber first sees each one raised."""

    undisturbed = 0
    """Seconds to leave it alone after it has started."""

    def __init__(self, site, source, count):
        self.site, self.source, self.count = site, source, count
        self.instance = f"{type(self).__name__}{count}".lower()
        self.name = f"benchmark/alarm/{self.instance}"
        self.formulas = [f"{source}/s{number} > {LIMIT}" for number in range(count)]
        self.seen = {}

    def subscriptions(self, count):
        def watcher(number):
            def take(event):
                if not event.err and event.attr_value.value == 1:
                    self.seen.setdefault(number, time.monotonic())

            return take

        return {f"alarmA{number}": watcher(number) for number in range(count)}

    def live(self, proxy):
        return True

    def reset(self, proxy):
        time.sleep(1)


class Relay(Contender):
    def register(self):
        server = f"alarms_peers/{self.instance}"
        self.site.add("Relay", self.name, server, Attributes=self.count, Source=self.source)
        return [sys.executable, "-m", PEERS, self.instance]


class Ours(Contender):
    def register(self):
        rules = [f"tag=A{number};formula={text}" for number, text in enumerate(self.formulas)]
        self.site.add("AlarmHandler", self.name, self.instance, Rules=rules, CommandTimeout=60)
        return [BIN / "ElementServer", self.instance]

    def live(self, proxy):
        time.sleep(0.1)
        return len(proxy.alarmNormal or ()) == self.count + 1

    def reset(self, proxy):
        wait_until(lambda: not proxy.activeAlarms)
        proxy.Ack(proxy.alarmUnacknowledgedNormal)
        time.sleep(1)


class Achtung(Contender):
    undisturbed = 5  # A request that meets it setting up its polling can deadlock it.

    def register(self):
        self.site.add(
            "PyAlarm",
            self.name,
            f"Achtung/{self.instance}",
            AlarmList=[f"A{number}:{text}" for number, text in enumerate(self.formulas)],
            PollingPeriod=SCAN,
            UseNewEvaluator=True,
        )
        return [ROOT / ".venv-achtung/bin/Achtung", self.instance]

    def live(self, proxy):
        if "active" not in proxy.status().lower():
            return False
        proxy.poll_attribute("ActiveAlarms", int(SCAN * 1000))
        return True

    def subscriptions(self, count):
        def take(event):
            now = time.monotonic()
            for row in () if event.err else event.attr_value.value or ():
                self.seen.setdefault(int(row.split(":")[0][1:]), now)

        return {"ActiveAlarms": take}

    def reset(self, proxy):
        time.sleep(1)
        proxy.ResetAll("benchmark")
        wait_until(lambda: not proxy.ActiveAlarms)
        time.sleep(1)


def measure(contender, source, options):
    site, watched = contender.site, min(contender.count, options.rules)
    command = [*contender.register(), *LOOPBACK]
    began = time.monotonic()
    process = site.run(command)
    process.wait_for("Ready to accept request", PATIENCE)
    time.sleep(contender.undisturbed)
    proxy = site.proxy(contender.name)
    proxy.set_timeout_millis(60_000)
    wait_until(lambda: contender.live(proxy), PATIENCE)
    start = time.monotonic() - began

    def raised(count, gap, pulse=0.0):
        """Give each input's time of rising, and its alarm's time of arrival."""
        contender.seen.clear()
        source.Raise([count, gap, pulse])
        time.sleep(count * (gap + pulse) + 1)
        wait_until(lambda: len(source.Times()) == count)
        with contextlib.suppress(AssertionError):
            wait_until(lambda: len(contender.seen) >= count, 2 if pulse else 30)
        times = [(at, contender.seen.get(n, math.inf)) for n, at in enumerate(source.Times())]
        source.Lower()
        contender.reset(proxy)
        return times

    kind = tango.EventType.CHANGE_EVENT
    ids = [proxy.subscribe_event(a, kind, f) for a, f in contender.subscriptions(watched).items()]
    time.sleep(3)
    idle = cpu_percent(process, options.idle)
    delays = sorted(1000 * (end - at) for at, end in raised(min(options.trips, watched), 0.05))
    floods = [raised(watched, 0) for _ in range(3)]
    result = Result(
        start,
        idle,
        p50=statistics.median(delays),
        p99=delays[math.ceil(0.99 * len(delays)) - 1],
        flood=statistics.median(max(end for _, end in times) - times[0][0] for times in floods),
        pulses=sum(end < math.inf for _, end in raised(PULSES, 0.05, PULSE)),
        megabytes=peak_megabytes(process),
    )
    for number in ids:
        proxy.unsubscribe_event(number)
    process.kill()
    print(f"measured {contender.instance}", file=sys.stderr)
    return result


def start_source(site, count):
    name = f"benchmark/source/n{count}"
    site.add("Source", name, f"alarms_peers/n{count}", Attributes=count)
    site.run([sys.executable, "-m", PEERS, f"n{count}", *LOOPBACK]).wait_for(
        "Ready to accept", PATIENCE
    )
    proxy = site.proxy(name)
    proxy.set_timeout_millis(60_000)
    return name, proxy


def figures(results, scale):
    for name, result in results.items():
        if name != "Achtung":
            yield Figure(f"{name}: start-up", result.start, "s")
        yield Figure(f"{name}: p50", result.p50, "ms")
        yield Figure(f"{name}: p99", result.p99, "ms")
        yield Figure(f"{name}: flood", result.flood, "s")
        own = name.startswith("ours")
        yield Figure(f"{name}: excursions caught", result.pulses, at_least=PULSES if own else None)
        yield Figure(f"{name}: idle", result.idle, "% of a core", at_most=1 if own else None)
        yield Figure(f"{name}: memory", result.megabytes, "MB", at_most=400 if own else None)
    relay, achtung, ours, large = results.values()
    yield Figure("p50, ours / relay", ours.p50 / relay.p50, at_most=2)
    yield Figure("p50, Achtung / ours", achtung.p50 / ours.p50, at_least=50)
    yield Figure("flood, ours / relay", ours.flood / relay.flood, at_most=2.5)
    yield Figure("flood, Achtung / ours", achtung.flood / ours.flood, at_least=1)
    # "Unchanged" and "linear" are given a quarter for the noise between two measurements.
    yield Figure("p50, many rules / few", large.p50 / ours.p50, at_most=1.25)
    yield Figure("start-up per rule, many / few", large.start / ours.start / scale, at_most=1.25)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", type=int, default=1000, help="at least 50")
    parser.add_argument("--many", type=int, default=10_000, help="rules in the test of scale")
    parser.add_argument("--trips", type=int, default=200, help="samples of latency")
    parser.add_argument("--idle", type=float, default=20, help="seconds to measure idling")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are ended
    results = {}
    with temporary_site() as site:
        name, source = start_source(site, options.rules)
        for label, kind in (("relay", Relay), ("Achtung", Achtung), ("ours", Ours)):
            results[label] = measure(kind(site, name, options.rules), source, options)
        name, source = start_source(site, options.many)
        label = f"ours, {options.many:,} rules"
        results[label] = measure(Ours(site, name, options.many), source, options)
    return report(figures(results, options.many / options.rules))


if __name__ == "__main__":
    sys.exit(main())
