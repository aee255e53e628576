"""Tries the limits on input, and how the cost of reading grows: python -m benchmarks.limits.

`catalogue` gathers the TRIALS of the modules for each kind of input. Words given on the command
line choose trials by name. A full run ends with the rows of the limits page that have no trial.
"""
