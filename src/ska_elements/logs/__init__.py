"""Log records, and the ways in which they are sent, stored and searched. Free of Tango."""

__all__: list[str] = []
