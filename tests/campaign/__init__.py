"""A whole element under load and faults, judged from outside. See docs/explanation/faults.md."""
