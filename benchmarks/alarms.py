"""The AlarmHandler beside Achtung and a bare PyTango relay, each with a source of its own.

The relay and our handlers take turns in short rounds, so that the machine's mood falls on all
alike. Achtung is never idle, so it runs alone afterwards. It has its new evaluator and two
settings for its scan and for the Tango polling behind its ActiveAlarms event, and each ratio is
taken against the better of the two.
"""

import argparse
import contextlib
import math
import signal
import statistics
import sys
import time

import psutil
import tango

from benchmarks.alarms_peers import LIMIT
from benchmarks.measure import Figure, cpu_seconds, peak_megabytes, ratio, report, temporary_site
from tests.harness import BIN, ROOT, wait_until

PEERS = "benchmarks.alarms_peers"
LOOPBACK = ("-ORBendPoint", "giop:tcp:127.0.0.1:")
PULSES, PULSE = 50, 0.005
GAP = 0.025
ROUNDS = 21
SCANS = (0.1, 0.01)
PATIENCE = 240
SETTLED = 10
QUIET = 0.3
"""Seconds for a contender to finish with one measurement before the next begins."""


class Contender:
    """Has `count` alarms, and notes when a subscriber first sees each of `watched` raised."""

    undisturbed = 0
    """Seconds to leave it alone after it has started."""

    def __init__(self, site, label, count, watched):
        self.site, self.label, self.count, self.watched = site, label, count, watched
        self.instance = "".join(filter(str.isalnum, label.lower()))
        self.name = f"benchmark/alarm/{self.instance}"
        self.source_name = f"benchmark/source/{self.instance}"
        self.formulas = [f"{self.source_name}/p{number} > {LIMIT}" for number in range(count)]
        self.seen, self.delays, self.floods, self.costs = {}, [], [], []

    def __enter__(self):
        site, instance = self.site, f"source{self.instance}"
        site.add("Source", self.source_name, f"alarms_peers/{instance}", Attributes=self.count)
        self._source_process = site.run([sys.executable, "-m", PEERS, instance, *LOOPBACK])
        self._source_process.wait_for("Ready to accept request", PATIENCE)
        self.source = self._proxy(self.source_name)
        command = [*self.register(), *LOOPBACK]
        began = time.monotonic()
        self.process = site.run(command)
        self.process.wait_for("Ready to accept request", PATIENCE)
        time.sleep(self.undisturbed)
        self.proxy = self._proxy(self.name)
        wait_until(self.live, PATIENCE)
        self.start, self.start_cpu = time.monotonic() - began, cpu_seconds(self.process)
        kind, wanted = tango.EventType.CHANGE_EVENT, self.subscriptions().items()
        self._ids = [self.proxy.subscribe_event(name, kind, take) for name, take in wanted]
        print(f"started {self.label}", file=sys.stderr)
        return self

    def __exit__(self, *exception):
        self.megabytes = peak_megabytes(self.process)
        for number in self._ids:
            self.proxy.unsubscribe_event(number)
        self.process.kill()
        self._source_process.kill()

    @property
    def p50(self):
        return statistics.median(self.delays)

    @property
    def flood(self):
        return statistics.median(self.floods)

    def subscriptions(self):
        def watcher(number):
            def take(event):
                if not event.err and event.attr_value.value == 1:
                    self.seen.setdefault(number, time.monotonic())

            return take

        return {f"alarmA{number}": watcher(number) for number in range(self.watched)}

    def live(self):
        return True

    def reset(self):
        pass

    def settle(self):
        """Wait for some seconds with no new subscription. Rules are evaluated long before that."""
        admin = self._proxy(f"dserver/alarms_peers/source{self.instance}")

        def is_quiet():
            before = set(admin.black_box(50))
            time.sleep(SETTLED)
            return not any("SubscriptionChange" in x for x in set(admin.black_box(50)) - before)

        wait_until(is_quiet, 3 * PATIENCE)

    def round(self, trips):
        self.delays += [1000 * (end - at) for at, end in self._raised(trips, GAP)]
        times = self._raised(self.watched, 0)
        self.floods.append(max(end for _, end in times) - times[0][0])
        self.costs.append(1e6 * self._cost / self.watched)

    def pulse(self):
        self.pulses = sum(end < math.inf for _, end in self._raised(PULSES, GAP, PULSE))

    def _raised(self, count, gap, pulse=0.0):
        """Give each input's time of rising, and its alarm's time of arrival."""
        self.seen.clear()
        before = thread_seconds(self.process)
        self.source.Raise([count, gap, pulse])
        # Nobody is asked anything until the last alarm is in, since that would take a core.
        deadline = time.monotonic() + (count * (gap + pulse) + 1 if pulse else 30)
        while len(self.seen) < count and time.monotonic() < deadline:
            time.sleep(0.05)
        self._cost = thread_seconds(self.process) - before
        wait_until(lambda: len(self.source.Times()) == count)
        times = [(at, self.seen.get(n, math.inf)) for n, at in enumerate(self.source.Times())]
        self.source.Lower()
        self.reset()
        time.sleep(QUIET)
        return times

    def _proxy(self, name):
        proxy = self.site.proxy(name)
        proxy.set_timeout_millis(60_000)
        return proxy


class Relay(Contender):
    def register(self):
        server = f"alarms_peers/{self.instance}"
        self.site.add("Relay", self.name, server, Attributes=self.count, Source=self.source_name)
        return [sys.executable, "-m", PEERS, self.instance]


class Ours(Contender):
    def register(self):
        rules = [f"tag=A{number};formula={text}" for number, text in enumerate(self.formulas)]
        self.site.add("AlarmHandler", self.name, self.instance, Rules=rules, CommandTimeout=60)
        return [BIN / "ElementServer", self.instance]

    def live(self):
        """Whether every rule has its input. Until then it has WARNING quality, and State ALARM."""
        time.sleep(0.05)
        return self.proxy.state() == tango.DevState.ON and len(self.proxy.alarmNormal) > self.count

    def reset(self):
        self.proxy.Ack([f"A{number}" for number in range(self.watched)])
        wait_until(self.live)


class Achtung(Contender):
    undisturbed = 5  # A request that meets it setting up its polling can deadlock it.

    def __init__(self, site, scan, count):
        super().__init__(site, f"Achtung, {scan:g} s", count, count)
        self.scan = scan

    def register(self):
        self.site.add(
            "PyAlarm",
            self.name,
            f"Achtung/{self.instance}",
            AlarmList=[f"A{number}:{text}" for number, text in enumerate(self.formulas)],
            PollingPeriod=self.scan,
            UseNewEvaluator=True,
        )
        return [ROOT / ".venv-achtung/bin/Achtung", self.instance]

    def live(self):
        if "active" not in self.proxy.status().lower():
            return False
        self.proxy.poll_attribute("ActiveAlarms", int(self.scan * 1000))
        return True

    def subscriptions(self):
        def take(event):
            now = time.monotonic()
            for row in () if event.err else event.attr_value.value or ():
                self.seen.setdefault(int(row.split(":")[0][1:]), now)

        return {"ActiveAlarms": take}

    def reset(self):
        def cleared():
            self.proxy.ResetAll("benchmark")
            time.sleep(QUIET)
            return not self.proxy.ActiveAlarms

        time.sleep(QUIET)
        wait_until(cleared)


def thread_seconds(process):
    """As cpu_seconds, to the nanosecond instead of the clock tick, for threads that still run."""
    total = 0
    for thread in psutil.Process(process.pid).threads():
        path = f"/proc/{process.pid}/task/{thread.id}/schedstat"
        with contextlib.suppress(OSError), open(path) as file:
            total += int(file.read().split()[0])
    return total / 1e9


def measure(contenders, rounds, trips, idle):
    with contextlib.ExitStack() as stack:
        for each in contenders:
            stack.enter_context(each)
        contenders[-1].settle()
        before, began = [cpu_seconds(each.process) for each in contenders], time.monotonic()
        time.sleep(idle)
        for each, used in zip(contenders, before, strict=True):
            each.idle = 100 * (cpu_seconds(each.process) - used) / (time.monotonic() - began)
        for _ in range(rounds):
            for each in contenders:
                each.round(trips)
        for each in contenders:
            each.pulse()


def figures(relay, ours, many, one, achtungs):
    for each in (relay, *achtungs, ours, many):
        name, own = each.label, isinstance(each, Ours)
        if not each.undisturbed:
            yield Figure(f"{name}: start-up", each.start, "s")
        yield Figure(f"{name}: p50", each.p50, "ms")
        p99 = sorted(each.delays)[math.ceil(0.99 * len(each.delays)) - 1]
        yield Figure(f"{name}: p99", p99, "ms")
        yield Figure(f"{name}: flood of {each.watched:,}", each.flood, "s")
        yield Figure(f"{name}: CPU per alarm in the flood", statistics.median(each.costs), "us")
        yield Figure(f"{name}: excursions caught", each.pulses, at_least=PULSES if own else None)
        yield Figure(f"{name}: idle", each.idle, "% of a core", at_most=3 if own else None)
        yield Figure(f"{name}: memory", each.megabytes, "MB", at_most=400 if own else None)
    p50, flood = min(a.p50 for a in achtungs), min(a.flood for a in achtungs)
    peer = {"whose": "Achtung", "inverse": True}
    yield ratio("p50, ours / relay", ours.p50, relay.p50, "ms", at_most=1.25)
    yield ratio("p50, Achtung / ours", ours.p50, p50, "ms", **peer, at_least=50)
    yield ratio("flood, ours / relay", ours.flood, relay.flood, "s", at_most=2.5)
    yield ratio("flood, Achtung / ours", ours.flood, flood, "s", **peer, at_least=1)
    # "Unchanged" and "linear" are given a quarter for the noise between two measurements.
    yield Figure("p50, many rules / few", many.p50 / ours.p50, at_most=1.25)
    scale = many.count / ours.count
    yield Figure("start-up per rule, many / few", many.start / ours.start / scale, at_most=1.25)
    # Starting Python flatters that ratio, since the few rules carry more of it.
    yield Figure("ours, one rule: start-up", one.start, "s")
    for each in (ours, many):
        for what, seconds in (
            ("start-up", each.start - one.start),
            ("start-up CPU", each.start_cpu - one.start_cpu),
        ):
            yield Figure(f"{each.label}: {what} per added rule", 1000 * seconds / each.count, "ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", type=int, default=1000, help="at least 50")
    parser.add_argument("--many", type=int, default=10_000, help="rules in the test of scale")
    parser.add_argument("--trips", type=int, default=15, help="samples of latency in a round")
    parser.add_argument(
        "--idle", type=float, default=44, help="seconds to measure idling; two rounds of reads"
    )
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are ended
    rules = options.rules
    with temporary_site() as site:
        relay, ours = Relay(site, "relay", rules, rules), Ours(site, "ours", rules, rules)
        many = Ours(site, f"ours, {options.many:,} rules", options.many, rules)
        with Ours(site, "ours, one rule", 1, 0) as one:
            pass
        measure((relay, ours, many), ROUNDS, options.trips, options.idle)
        achtungs = [Achtung(site, scan, rules) for scan in SCANS]
        for achtung in achtungs:
            measure([achtung], 3, options.trips, options.idle / 20)
    return report(figures(relay, ours, many, one, achtungs))


if __name__ == "__main__":
    sys.exit(main())
