"""Element local monitoring and control for Tango.

The public Python interface is what `ska_elements.model`, `ska_elements.protocols` and
`ska_elements.devices` list in `__all__`.
"""

__all__: list[str] = []
