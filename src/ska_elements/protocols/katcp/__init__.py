"""KATCP, versions 4 to 5.1: a client and a simulator."""

__all__: list[str] = []
