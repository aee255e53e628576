"""What a master of 1,000 children in 10 servers costs: to start, idle, and with a server dead."""

import argparse
import sys
import time

import psutil
import tango

from benchmarks.measure import Figure, cpu_percent, cpu_seconds, report, temporary_site
from ska_elements.model import HealthState
from tests.harness import wait_until
from tests.runtime.rigs import MODULE

MASTER = "benchmark/elt/master"
PATIENCE = 300
SETTLING = 10


def idle(label, process, seconds):
    """Threads come and go, so they are counted each second."""
    time.sleep(SETTLING)
    meter = psutil.Process(process.pid)
    samples = [(cpu_percent(process, 1), meter.num_threads()) for _ in range(seconds)]
    millicores = 10 * sum(percent for percent, _ in samples) / seconds
    yield Figure(f"{label}: CPU", millicores, "millicores", at_most=40)
    yield Figure(f"{label}: most threads", max(count for _, count in samples), at_most=99)


def figures(site, servers, each, seconds):
    children = {f"test/s{s}/{n}": f"s{s}" for s in range(servers) for n in range(each)}
    for name, server in children.items():
        site.add("Rig", name, server)
    processes = [site.start(f"s{number}", MODULE) for number in range(servers)]
    site.add("ElementMaster", MASTER, "master", Children=list(children))
    began = time.monotonic()
    process, master = site.start("master"), site.proxy(MASTER)
    master.set_timeout_millis(30_000)
    seen = set()

    def is_well():
        time.sleep(0.2)
        seen.update(line for line in master.healthInfo or () if "FAILED" in line)
        return master.healthState == HealthState.OK

    wait_until(is_well, PATIENCE)
    yield Figure(f"start, until all {len(children):,} are heard", time.monotonic() - began, "s")
    yield Figure("start: CPU", cpu_seconds(process), "s")
    changes = []
    master.subscribe_event("healthState", tango.EventType.CHANGE_EVENT, changes.append)
    yield from idle("idle", process, seconds)
    yield Figure("healthy children shown FAILED", len(seen) + len(changes) - 1, at_most=0)
    processes[0].kill()
    began = time.monotonic()
    wait_until(lambda: master.healthState != HealthState.OK)
    yield Figure("a server's death is noticed", time.monotonic() - began, "s", at_most=2)
    yield from idle(f"{each} dead", process, seconds)
    site.start("s0", MODULE)
    began = time.monotonic()
    wait_until(is_well, PATIENCE)
    yield Figure("from its return until all are heard", time.monotonic() - began, "s", at_most=10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--servers", type=int, default=10)
    parser.add_argument("--each", type=int, default=100, help="children in a server")
    parser.add_argument("--idle", type=int, default=40, help="seconds; two rounds of reads")
    options = parser.parse_args()
    with temporary_site() as site:
        return report(figures(site, options.servers, options.each, options.idle))


if __name__ == "__main__":
    sys.exit(main())
