"""The FITS log files of the specification's appendix D."""

__all__: list[str] = []
