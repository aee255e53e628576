"""Targets for `python -m benchmarks.fuzz`.

Each has `SEEDS`, some good inputs, and `check(data)`, which raises only on a fault of ours.
"""

NAMES = ("delayline", "fits", "formula", "katcp", "load_string", "mcs", "mib", "secop")
