"""What an event costs an AlarmHandler under a wildcard of 100, beside a plain rule.

One input toggles at 1 kHz: first below the limit, then across it, so that every event is a
transition. The two handlers take turns, and each figure is the median of the rounds.
"""

import argparse
import contextlib
import signal
import statistics
import sys
import time

from benchmarks.alarms import QUIET, Ours, thread_seconds
from benchmarks.alarms_peers import HIGH, LIMIT
from benchmarks.measure import ratio, report, temporary_site
from tests.harness import wait_until

MEMBERS, RATE = 100, 1000
FORMULAS = {
    "plain": "{source}/p0 > {limit}",
    "any": "any({source}/p* > {limit})",
    "max": "max({source}/p*) > {limit}",
}


class Handler(Ours):
    def __init__(self, site, label):
        super().__init__(site, label, MEMBERS, 0)
        self.formulas = [FORMULAS[label].format(source=self.source_name, limit=LIMIT)]

    def live(self):
        return "A0" in (self.proxy.alarmNormal or ())

    def cost(self, events, high):
        """Microseconds of the whole process's CPU for each event."""
        before = thread_seconds(self.process)
        self.source.Toggle([events, RATE, high])
        time.sleep(events / RATE)
        wait_until(lambda: len(self.source.Times()))
        time.sleep(QUIET)
        used = thread_seconds(self.process) - before
        if self.proxy.droppedEvents or self.proxy.inputLag:
            raise RuntimeError(f"{self.label} did not keep up, so its cost is not known")
        return 1e6 * used / events


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--events", type=int, default=2000, help="in a round")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are ended
    figures = []
    with temporary_site() as site, contextlib.ExitStack() as stack:
        handlers = [stack.enter_context(Handler(site, label)) for label in FORMULAS]
        time.sleep(3)  # ZeroMQ connects in the background, and the inputs are read a second time.
        for case, high in (("below the limit", 1), ("across it", HIGH)):
            rounds = [
                [h.cost(options.events, high) for h in handlers] for _ in range(options.rounds)
            ]
            plain, *others = map(statistics.median, zip(*rounds, strict=True))
            for handler, cost in zip(handlers[1:], others, strict=True):
                name = f"CPU per event {case}, {handler.label} of {MEMBERS} / plain"
                figures.append(ratio(name, cost, plain, "us", "a plain rule", at_most=2))
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
