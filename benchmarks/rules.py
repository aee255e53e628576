"""How soon after its start an AlarmHandler has evaluated 10,000 rules, and what it costs idle."""

import argparse
import signal
import sys
import time

from benchmarks.alarms import SETTLED, Ours
from benchmarks.measure import Figure, cpu_percent, report, temporary_site


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", type=int, default=10_000)
    parser.add_argument("--idle", type=float, default=44, help="seconds; two rounds of reads")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are ended
    with temporary_site() as site, Ours(site, "ours", options.rules, 0) as handler:
        began = time.monotonic() - handler.start
        handler.settle()
        subscribed = time.monotonic() - began - SETTLED
        idle = cpu_percent(handler.process, options.idle)
    return report(
        [
            Figure(f"all {options.rules:,} rules evaluated", handler.start, "s", at_most=15),
            Figure("  CPU until then", handler.start_cpu, "s"),
            Figure("all inputs subscribed to", subscribed, "s"),
            Figure("idle", idle, "% of a core", at_most=3),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
