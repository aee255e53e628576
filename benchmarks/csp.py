"""How long MID-CSP takes from `ska-elements up`, with an empty database, to a working element."""

import argparse
import json
import signal
import statistics
import sys
import tempfile
import time

import psutil

from benchmarks.measure import Figure, report
from ska_elements.model import HealthState
from tests.facility.launched import Launched, children
from tests.harness import ROOT, wait_until


def has_heard_everyone(master):
    members = [*(master.subarrayStates or ()), *(master.capabilityStates or ())]
    idle = [member for member in map(json.loads, members) if member["obsState"] == "IDLE"]
    return len(idle) == 16 + 64 and master.healthState == HealthState.OK


def one_start():
    """Return the seconds until the master is healthy and hears all 80, and the megabytes."""
    with tempfile.TemporaryDirectory() as folder, Launched(folder) as site:
        start = time.monotonic()
        up = site.launch("up", ROOT / "tango_db/mid-csp.yaml")
        master = site.proxy("mid_csp/elt/master")
        wait_until(lambda: has_heard_everyone(master))
        seconds = time.monotonic() - start
        processes = [psutil.Process(up.pid), *children(up).values()]
        megabytes = sum(each.memory_full_info().pss for each in processes) / 1e6
        up.stop(signal.SIGINT)
        return seconds, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=3)
    seconds, megabytes = zip(*(one_start() for _ in range(parser.parse_args().starts)), strict=True)
    return report(
        [
            Figure("ready, median", statistics.median(seconds), "s"),
            Figure("ready, slowest", max(seconds), "s", at_most=15),
            Figure("memory of all processes (PSS)", max(megabytes), "MB"),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
