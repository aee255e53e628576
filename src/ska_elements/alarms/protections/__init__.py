"""Protections: actions that a rule repeats until they are confirmed, while its condition stands."""
