"""A whole element under load and faults, judged from outside. See README.md."""
