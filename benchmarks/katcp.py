"""KatcpBridge beside bare PyTango: throughput, CPU per update, a large instrument, and idling."""

import argparse
import sys
import time

from tango import AttrQuality, DevState

from benchmarks.bare import start_bare
from benchmarks.measure import (
    Figure,
    cpu_percent,
    peak_megabytes,
    ratio,
    report,
    temporary_site,
)
from benchmarks.stream import streaming
from ska_elements.model import AdminMode
from ska_elements.protocols.confirmation import CONFIRM_PERIOD
from tests.harness import free_port, wait_until


def start_bridge(site, instance, sensors):
    """Return the process, a proxy, and the seconds from going ONLINE to having every value."""
    name, port = f"benchmark/katcp/{instance}", free_port()
    site.run([sys.executable, "-m", "benchmarks.katcp_source", port, sensors]).wait_for("listening")
    site.add(
        "KatcpBridge", name, instance, Host="127.0.0.1", Port=port, adminMode=AdminMode.OFFLINE
    )
    process, bridge = site.start(instance), site.proxy(name, DevState.DISABLE)
    start = time.monotonic()
    bridge.write_attribute("adminMode", AdminMode.ONLINE)
    wait_until(lambda: bridge.state() == DevState.ON, 600)
    seconds = time.monotonic() - start
    assert_all_valid(bridge, sensors)
    return process, bridge, seconds


def assert_all_valid(bridge, sensors):
    readings = bridge.read_attributes([f"s{number}" for number in range(sensors)])
    assert {reading.quality for reading in readings} == {AttrQuality.ATTR_VALID}


def start_stream(site, sensors):
    process, bridge, _ = start_bridge(site, "stream", sensors)
    names = [f"s{number}" for number in range(sensors)]
    return process, bridge, names, lambda *pace: bridge.Request(["flood", *map(str, pace)])


def large(site, sensors, idle):
    process, bare = start_bare(site, sensors)
    floor, bare_memory = bare.addSeconds, peak_megabytes(process)
    process.kill()
    process, bridge, seconds = start_bridge(site, "large", sensors)
    yield Figure(f"Bare: add_attribute of {sensors:,}", floor, "s")
    yield Figure(f"Bridge: {sensors:,} sensors ready", seconds, "s")
    yield ratio(f"{sensors:,} sensors ready, to add_attribute", seconds, floor, "s", at_most=2)
    yield Figure("Bare: peak memory", bare_memory, "MB")
    yield Figure("Bridge: peak memory", peak_megabytes(process), "MB", at_most=250)
    idling = cpu_percent(process, max(idle, 4 * CONFIRM_PERIOD))  # two reads of every sensor
    assert_all_valid(bridge, sensors)
    yield Figure(f"Bridge: idle with {sensors:,} sensors", idling, "% of a core", at_most=1)
    process.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=10_000, help="updates a second")
    parser.add_argument("--seconds", type=float, default=30, help="length of the stream")
    parser.add_argument("--sensors", type=int, default=10_000, help="of the large instrument")
    parser.add_argument("--idle", type=float, default=10, help="seconds of idling")
    options = parser.parse_args()
    with temporary_site() as site:
        figures = [
            *streaming(site, start_stream, options.rate, options.seconds, options.idle),
            *large(site, options.sensors, options.idle),
        ]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
