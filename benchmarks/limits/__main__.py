import gc
import sys
from collections import Counter

from benchmarks.limits.catalogue import TRIALS
from benchmarks.limits.page import ROWS
from benchmarks.limits.trials import Cut, Growth, Refusal, Wait
from benchmarks.measure import print_table, report


def print_untried():
    limits = [trial.limit for trial in TRIALS if isinstance(trial, Cut | Refusal | Wait)]
    gaps = [(row, names) for row in ROWS if (names := row.untried(limits))]
    print()
    print_table([("NO TRIAL", "SOURCE"), *((row.what[:60], ", ".join(n)) for row, n in gaps)])
    none = sum(names == row.names for row, names in gaps)
    kinds = Counter(type(trial).__name__ for trial in TRIALS)
    print(f"\nTrials: {', '.join(f'{count} {kind}' for kind, count in kinds.most_common())}.")
    print(
        f"Of {len(ROWS)} rows, {len(ROWS) - len(gaps)} have a trial for each constant,"
        f" {len(gaps) - none} for some, and {none} have none."
    )


def main():
    words = [word.lower() for word in sys.argv[1:]]
    trials = [t for t in TRIALS if not words or any(word in t.name.lower() for word in words)]
    if not trials:
        return "no trial has such a name"
    # Otherwise only the larger input would pay for collections that visit all that is imported.
    gc.freeze()
    trials.sort(key=lambda trial: isinstance(trial, Growth))
    status = report(figure for trial in trials for figure in trial.figures())
    if not words:
        print_untried()
    return status


if __name__ == "__main__":
    sys.exit(main())
