"""SECoP, the Sample Environment Communication Protocol: a client and a simulated node."""

__all__: list[str] = []
