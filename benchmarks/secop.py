"""SecopBridge beside bare PyTango: throughput, CPU per update, and idling."""

import argparse
import sys

from tango import DevState

from benchmarks.measure import report, temporary_site
from benchmarks.stream import streaming
from tests.harness import free_port


def start_bridge(site, modules):
    name, port = "benchmark/secop/stream", free_port()
    site.run([sys.executable, "-m", "benchmarks.secop_source", port, modules]).wait_for("listening")
    site.add("SecopBridge", name, Host="127.0.0.1", Port=port, NodeLogLevel="off")
    process, bridge = site.start(), site.proxy(name, DevState.ON)
    values = [f"m{number}_value" for number in range(modules)]
    return process, bridge, values, lambda *pace: bridge.source_flood(pace)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=10_000, help="updates a second")
    parser.add_argument("--seconds", type=float, default=30, help="length of the stream")
    parser.add_argument("--idle", type=float, default=10, help="seconds of idling")
    options = parser.parse_args()
    with temporary_site() as site:
        return report(streaming(site, start_bridge, options.rate, options.seconds, options.idle))


if __name__ == "__main__":
    sys.exit(main())
