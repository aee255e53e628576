"""Injects faults into a whole element, and checks what an operator would see. Needs root."""

import argparse
import fnmatch
import itertools
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Figure, report
from tests.campaign.checks import CONFIRMED, STALE_AFTER
from tests.campaign.clients import LONGEST_PAUSE, RESUMES
from tests.campaign.faults import FAULTS, deal
from tests.campaign.lag import PROMPT
from tests.campaign.trial import RECOVERY, UNITS, Overdue, trial

_FIGURES = {
    "INVALID in": ("to INVALID", STALE_AFTER),
    "noticed": ("noticed in", CONFIRMED),
    "paused": ("the server's pause", LONGEST_PAUSE),
    "grew": ("the server's growth", None),
    "client told": ("the resumed client's wait", RESUMES),
    "behind": ("lag", None),
    "answered": ("another alarm or an action shows in", PROMPT),
}


def run(folder, seed, names):
    outcomes = []
    with trial(folder, seed) as element:
        for number, name in enumerate(names, 1):
            if number == len(names):
                element.desk.reread_journal()
            outcomes.append(outcome := element.run(name, FAULTS[name]))
            print(f"{number:3} {outcome}", flush=True)
            if outcome.recovery is None and number < len(names):
                try:
                    element.restart_all()
                except Overdue as error:
                    print(f"Given up, as a restart of every server did not help: {error}")
                    break
    return outcomes


def figures(outcomes, wanted):
    yield Figure("faults injected", len(outcomes), at_least=wanted)
    yield Figure("faults that failed a check", sum(bool(x.failures) for x in outcomes), at_most=0)
    by_kind = sorted(outcomes, key=lambda x: x.fault)
    for kind, group in itertools.groupby(by_kind, lambda x: x.fault.split()[0]):
        same = list(group)
        label = f"{kind} ({len(same)})"
        for word, (name, bound) in _FIGURES.items():
            if found := [x.figures[word] for x in same if word in x.figures]:
                yield Figure(f"{label}: {name}, worst", max(found), UNITS[word], at_most=bound)
        if seconds := [x.recovery for x in same if x.recovery is not None]:
            yield Figure(f"{label}: recovery, median", statistics.median(seconds), "s")
            yield Figure(f"{label}: recovery, worst", max(seconds), "s", at_most=RECOVERY)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, help="how many; by default each once")
    parser.add_argument("--only", nargs="+", metavar="PATTERN", help="such as 'kill *'")
    parser.add_argument("--logs", type=Path, help="a new folder in which to keep the logs")
    given = parser.parse_args()
    for pattern in given.only or ():
        if not fnmatch.filter(FAULTS, pattern):
            parser.error(f"'{pattern}' is none of: {', '.join(FAULTS)}")
    if given.logs and given.logs.exists():
        parser.error(f"{given.logs} exists already")
    chosen = [x for x in FAULTS if any(fnmatch.fnmatch(x, p) for p in given.only or "*")]
    names = deal(chosen, given.faults or len(chosen), given.seed)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = run((given.logs or Path(scratch)).resolve(), given.seed, names)
    minutes = Figure("duration", (time.monotonic() - began) / 60, "min")
    return report([*figures(outcomes, len(names)), minutes])


if __name__ == "__main__":
    sys.exit(main())
