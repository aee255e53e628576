"""Runs the benchmarks one after another: python -m benchmarks [NAME...]."""

import subprocess
import sys

NAMES = (
    "katcp",
    "secop",
    "mcs",
    "delayline",
    "alarms",
    "csp",
    "rollup",
    "archive",
    "limits",
    "demo",
    "dishes",
)


def main():
    missed = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            missed.append(name)
    if missed:
        print(f"\nMissed a target or failed: {', '.join(missed)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
