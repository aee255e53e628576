"""McsBridge sweeping a large MIB over a lossy link, timed at a Tango subscriber."""

import argparse
import math
import statistics
import sys
import time

from tango import DevState

from benchmarks.mcs_source import STRIDE
from benchmarks.measure import Counter, Figure, cpu_percent, cpu_seconds, report, temporary_site
from tests.harness import free_port, wait_until


class Checker(Counter):
    """Also counts values that belong to another entry."""

    misplaced = 0

    def _take(self, event):
        if not event.err and (value := event.attr_value.value) is not None:
            self.misplaced += f"e{value % STRIDE}" != event.attr_value.name.lower()
        super()._take(event)


def sweeps(site, entries, loss, count):
    port, reply_port, name = free_port(), free_port(), "benchmark/mcs/1"
    command = [sys.executable, "-m", "benchmarks.mcs_source", port, reply_port, loss / 100]
    site.run(command).wait_for("listening")
    mib = site.folder / "mib.yaml"
    mib.write_text(f"version: 1\nentries:\n  E{{1..{entries}}}: int\n")
    # Every other property has its default. The long period leaves only the sweeps that we cause.
    address = {"Host": "127.0.0.1", "Port": port, "ReplyPort": reply_port, "Subsystem": "NDP"}
    site.add("McsBridge", name, MibFile=mib, PollPeriod=3600, **address)
    process, bridge = site.start(), site.proxy(name, DevState.ON)
    names = [f"E{number}" for number in range(1, entries + 1)]
    wait_until(lambda: all(each.value is not None for each in bridge.read_attributes(names)))

    times, missing, faults = [], 0, 0
    with Checker(bridge, names) as checker:
        before = cpu_seconds(process)
        for generation in range(1, count + 1):
            checker.reset()
            start = time.monotonic()
            bridge.Request(f"GEN {generation}")
            checker.wait(entries)
            times.append(checker.last_at - start if checker.count >= entries else math.inf)
            found = [each.value for each in bridge.read_attributes(names)]
            missing += sum(v != n + STRIDE * generation for n, v in enumerate(found, 1))
            faults += checker.faults
        cost = (cpu_seconds(process) - before) / count / entries

    what = f"{entries:,} entries, {loss:g}% lost each way"
    yield Figure(f"Median sweep: {what}", statistics.median(times), "s")
    yield Figure(f"Slowest of {count} sweeps", max(times), "s", at_most=2)
    yield Figure("Values misplaced", checker.misplaced, at_most=0)
    yield Figure("Values wrong or old after a sweep", missing, at_most=0)
    yield Figure("Errors, INVALID or repeated events", faults, at_most=0)
    yield Figure("CPU per entry, with the check's reads", cost * 1e6, "µs")
    yield Figure("Idle between sweeps", cpu_percent(process, 5), "% of a core", at_most=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=2000)
    parser.add_argument("--loss", type=float, default=5, help="per cent, in each direction")
    parser.add_argument("--sweeps", type=int, default=10)
    options = parser.parse_args()
    with temporary_site() as site:
        return report(sweeps(site, options.entries, options.loss, options.sweeps))


if __name__ == "__main__":
    sys.exit(main())
