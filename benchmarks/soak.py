"""Runs the fault campaign's element for a long time, and looks for leaks. Needs root.

An operator works throughout, and there is a fault every 30 s, of those that end and load no server.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.measure import Figure, report
from tests.campaign.faults import FAULTS, deal
from tests.campaign.leaks import Usage, growth, rise
from tests.campaign.plant import SERVERS
from tests.campaign.trial import trial

_FAULT_PERIOD = 30.0
_ENDING = ("kill", "power", "clock", "both")
_LOADING = ("stopped-client", "slow-client", "starve", "chatter")
"""These fill queues, whose memory would be taken for a leak."""


def usage(pid, minute):
    process = psutil.Process(pid)
    memory = process.memory_info()
    # Without the pages of libraries, which the kernel takes and gives as it likes.
    megabytes = (memory.rss - memory.shared) / 1e6
    return Usage(minute, megabytes, process.num_threads(), process.num_fds())


def work(element):
    element.desk.disturb(())
    element.wait(2)


def soak(folder, seed, minutes):
    gentle = [x for x in FAULTS if x.split()[0] not in _ENDING + _LOADING]
    faults = iter(deal(gentle, int(minutes * 60 / _FAULT_PERIOD) + 1, seed))
    samples, outcomes = {server: [] for server in SERVERS}, []
    with trial(folder, seed, steppable=False) as element:
        # The first of each starts threads that stay. They come again later, and must add nothing.
        outcomes += [element.run(x, FAULTS[x]) for x in gentle if x.startswith(("init", "restart"))]
        print(*outcomes, sep="\n", flush=True)
        began = due = time.monotonic()
        while (now := time.monotonic()) < began + 60 * minutes:
            if is_due := now >= due:
                due += _FAULT_PERIOD
            name = next(faults) if is_due else "work"
            outcomes.append(outcome := element.run(name, FAULTS.get(name, work)))
            if is_due or outcome.failures:
                print(outcome, flush=True)
            if outcome.recovery is None:
                break
            for server, process in ((x, element.plant.processes[x]) for x in SERVERS):
                samples[server].append(usage(process.pid, (time.monotonic() - began) / 60))
    rows = (f"{x},{','.join(map(str, each))}\n" for x in SERVERS for each in samples[x])
    (folder / "usage.csv").write_text(f"server,{','.join(Usage._fields)}\n{''.join(rows)}")
    yield Figure("duration", (now - began) / 60, "min", at_least=minutes)
    yield Figure("faults injected", sum(x.fault != "work" for x in outcomes))
    yield Figure("failed checks", sum(len(x.failures) for x in outcomes), at_most=0)
    for server in SERVERS:
        if len(samples[server]) >= 3:
            for change in (*growth(server, samples[server]), *rise(server, samples[server])):
                yield Figure(*change)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--logs", type=Path, help="a new folder for the logs and usage.csv")
    given = parser.parse_args()
    if given.logs and given.logs.exists():
        parser.error(f"{given.logs} exists already")
    with tempfile.TemporaryDirectory() as scratch:
        return report(soak((given.logs or Path(scratch)).resolve(), given.seed, given.minutes))


if __name__ == "__main__":
    sys.exit(main())
