"""Delay lines with the items and rates of the specification's section C.1."""

__all__: list[str] = []
