import gc
import sys

from benchmarks.limits import alarms, arguments, console, files, recordings, wire
from benchmarks.limits.trials import Growth
from benchmarks.measure import report


def main():
    trials = [
        trial
        for module in (files, alarms, arguments, wire, recordings, console)
        for trial in module.TRIALS
        if not sys.argv[1:] or any(word.lower() in trial.name.lower() for word in sys.argv[1:])
    ]
    if not trials:
        return "no trial has such a name"
    # Otherwise only the larger input would pay for collections that visit all that is imported.
    gc.freeze()
    trials.sort(key=lambda trial: isinstance(trial, Growth))
    return report(figure for trial in trials for figure in trial.figures())


if __name__ == "__main__":
    sys.exit(main())
