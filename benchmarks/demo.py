"""How long the installed demo takes from its command to a working element."""

import argparse
import signal
import statistics
import sys
import tempfile
import time

import psutil

from benchmarks.measure import Figure, report
from ska_elements.model import HealthState
from tests.facility.launched import Launched, children
from tests.harness import wait_until


def one_start():
    """Return the seconds to ready and to stopped, and the processes' megabytes."""
    with tempfile.TemporaryDirectory() as folder, Launched(folder) as site:
        start = time.monotonic()
        demo = site.launch("demo")
        # The demo's own word is not enough: another client must see the whole element healthy.
        for name in ("demo/elt/master", "demo/elt/alarms"):
            device = site.proxy(name)
            wait_until(lambda device=device: device.healthState == HealthState.OK)
        ready = time.monotonic()
        processes = [psutil.Process(demo.pid), *children(demo).values()]
        megabytes = sum(each.memory_full_info().pss for each in processes) / 1e6
        stopping = time.monotonic()
        demo.stop(signal.SIGINT)
        return ready - start, time.monotonic() - stopping, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=5)
    runs = [one_start() for _ in range(parser.parse_args().starts)]
    ready, stopped, megabytes = zip(*runs, strict=True)
    return report(
        [
            Figure("ready, median", statistics.median(ready), "s"),
            Figure("ready, slowest", max(ready), "s", at_most=15),
            Figure("stopped, slowest", max(stopped), "s"),
            Figure("memory of all processes (PSS)", max(megabytes), "MB"),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
