"""The failure that is told to a client."""


class ElementError(Exception):
    """A command or write failed. A Tango client gets a DevFailed with this reason and text."""

    def __init__(self, reason: str, text: str) -> None:
        super().__init__(text)
        self.reason = reason
