"""How long a child's change of health takes to reach a master's client, beside a bare relay."""

import argparse
import queue
import statistics
import sys
import time

import tango

from benchmarks.measure import Figure, cpu_percent, ratio, report, temporary_site
from ska_elements.model import HealthState
from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import start_rigs

MASTER, RELAY = "benchmark/elt/master", "benchmark/bare/relay"
PAUSE = 0.02


class Listener:
    """Times the way from a child's new health to a parent's event."""

    def __init__(self, parent):
        self._parent, self._arrivals, self.delays = parent, queue.SimpleQueue(), []
        parent.subscribe_event("healthState", tango.EventType.CHANGE_EVENT, self._take)

    def _take(self, event):
        self._arrivals.put((time.time(), None if event.err else event.attr_value.value))

    def flip(self, child):
        for health in (HealthState.DEGRADED, HealthState.OK):
            while not self._arrivals.empty():
                self._arrivals.get()
            child.SetHealth(health.name)
            arrived, value = self._arrivals.get(timeout=PATIENCE)
            assert value == health
            self.delays.append(1000 * (arrived - child.read_attribute("healthState").time.totime()))
            time.sleep(PAUSE)

    def percentile(self, rank):
        return statistics.quantiles(self.delays, n=100)[rank - 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--children", type=int, default=200)
    parser.add_argument("--changes", type=int, default=400)
    options = parser.parse_args()
    with temporary_site() as site:
        # The relay's source is one more device of the children's server.
        _, spare, *children = start_rigs(site, options.children + 1)
        site.add("Relay", RELAY, "Relay/relay", Source=spare.name())
        site.start("relay", "benchmarks.relay")
        site.add("ElementMaster", MASTER, "master", Children=[each.name() for each in children])
        started = time.monotonic()
        process, master = site.start("master"), site.proxy(MASTER)
        wait_until(lambda: master.healthState == HealthState.OK, 3 * PATIENCE)
        heard = time.monotonic() - started
        ours, bare = Listener(master), Listener(site.proxy(RELAY))
        time.sleep(2)  # ZeroMQ connects in the background, and the master reads everything again.
        idle = cpu_percent(process, 3)
        for number in range(options.changes // 2):
            ours.flip(children[number % len(children)])
            bare.flip(spare)
    return report(
        [
            Figure("bare relay, p50", bare.percentile(50), "ms"),
            Figure(f"master of {len(children)}, p50", ours.percentile(50), "ms"),
            ratio("p50, ours / relay", ours.percentile(50), bare.percentile(50), "ms", at_most=3),
            Figure("bare relay, p99", bare.percentile(99), "ms"),
            Figure(f"master of {len(children)}, p99", ours.percentile(99), "ms"),
            Figure("master's start, until all are heard", heard, "s"),
            Figure("master's idle CPU", idle, "%"),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
