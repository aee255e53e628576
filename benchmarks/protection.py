"""From a source's push to the instrument hearing ?stow, beside a bare PyTango relay."""

import argparse
import statistics
import sys
import time

from tango import DevState

from benchmarks.measure import Figure, ratio, report, temporary_site
from ska_elements.model import HealthState
from tests.devices.alarm_site import put, start_gauges, start_handler
from tests.harness import free_port, wait_until

DISH = "benchmark/katcp/dish"
RULE = (
    f"tag=Wind;formula=vac/gauge/ours/p > 15;protect=call {DISH} stow;safe_when={DISH}/mode == stow"
)
PAUSE = 0.15
"""Long enough for what one gust sets off, such as the handler's lists, to be over."""


def gust(site, dish, gauge):
    """Give the milliseconds from the push to the request. Both ends stamp their own time."""
    dish.track([])
    source = site.proxy(f"vac/gauge/{gauge}")
    time.sleep(PAUSE)
    source.Set('[["p", 20, null]]')
    time.sleep(PAUSE / 5)  # Asking at once would compete with what is measured.
    pushed = source.read_attribute("p").time.totime()
    wait_until(lambda: dish.stow_heard > pushed)
    delay = 1000 * (dish.stow_heard - pushed)
    put(site, gauge, p=0)
    time.sleep(PAUSE / 5)
    return delay


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gusts", type=int, default=100, help="for each of the two")
    options = parser.parse_args()
    with temporary_site() as site:
        port = free_port()
        site.run([sys.executable, "-m", "tests.peers.stowing", port]).wait_for("listening")
        site.add("KatcpBridge", DISH, "dish", Host="127.0.0.1", Port=port)
        site.start("dish")
        dish = site.proxy(DISH, DevState.ON)
        start_gauges(site, ours="Gauge", bare="Gauge")
        site.add("Stower", "benchmark/bare/stower", "Stower/s", Source="vac/gauge/bare", Dish=DISH)
        site.start("s", "benchmarks.stower")
        _, handler = start_handler(site, RULE)
        wait_until(lambda: handler.healthState == HealthState.OK and len(handler.alarmNormal) == 3)
        time.sleep(2)  # ZeroMQ connects in the background, and the handler reads everything again.
        delays = {"ours": [], "bare": []}
        for _ in range(options.gusts):
            for gauge, found in delays.items():
                found.append(gust(site, dish, gauge))
    ours, bare = (statistics.quantiles(found, n=10) for found in delays.values())
    return report(
        [
            Figure("bare relay, p50", bare[4], "ms"),
            Figure("protection, p50", ours[4], "ms"),
            ratio("push to ?stow, p50, ours / relay", ours[4], bare[4], "ms", at_most=2),
            Figure("bare relay, p90", bare[8], "ms"),
            Figure("protection, p90", ours[8], "ms"),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
