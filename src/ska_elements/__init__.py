"""Element local monitoring and control for Tango.

The public Python interface is what the packages `archive`, `devices`, `model`, `protocols` and
`protocols.delayline` list in `__all__`.
"""

__all__: list[str] = []
