import argparse
import gc
import sys

from benchmarks import limits
from benchmarks.limits import alarms, arguments, files, recordings, wire
from benchmarks.measure import report


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limits", description=limits.__doc__)
    parser.add_argument(
        "words", nargs="*", help="run only the trials with one of these in the name"
    )
    parser.add_argument("--small", action="store_true", help="only show that each trial works")
    given = parser.parse_args()
    trials = [
        trial
        for module in (files, alarms, arguments, wire, recordings)
        for trial in module.TRIALS
        if any(word.lower() in trial.name.lower() for word in given.words or [""])
    ]
    if not trials:
        parser.error("no trial has such a name")
    # Otherwise only the larger input would pay for collections that visit all that is imported.
    gc.freeze()
    return report(trial.figure(given.small) for trial in trials)


if __name__ == "__main__":
    sys.exit(main())
