"""Runs the benchmarks one after another: python -m benchmarks [NAME...]."""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.measure import COMPARISONS, print_table

NAMES = (
    "katcp",
    "secop",
    "mcs",
    "delayline",
    "alarms",
    "protection",
    "wildcard",
    "rules",
    "csp",
    "rollup",
    "children",
    "archive",
    "console_plot",
    "limits",
    "demo",
    "dish",
)


def main():
    missed, rows = [], []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        with tempfile.NamedTemporaryFile("r") as file:
            command = [sys.executable, "-m", f"benchmarks.{name}"]
            if subprocess.run(command, env={**os.environ, COMPARISONS: file.name}).returncode:
                missed.append(name)
            rows += [(name, *row) for row in json.loads(file.read() or "[]")]
    if rows:
        print("\n== Side by side")
        print_table([("", "FIGURE", "OURS", "OTHER", "WHICH IS", "RATIO", "TARGET", ""), *rows])
    if missed:
        print(f"\nMissed a target or failed: {', '.join(missed)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
