"""The web console: an ordinary Tango client that shows a facility to an operator."""

__all__: list[str] = []
