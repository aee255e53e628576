"""Tries the limits on input, and how the cost of reading grows: python -m benchmarks.limits.

Each module but `trials` lists the TRIALS for one kind of input. Words given on the command line
choose trials by name.
"""
