"""What an instrument has to say, passed to the device's log at a rate that the log can take."""

import logging
import time

LOG_RATE = 50
LOG_BURST = 500
_LONGEST_MESSAGE = 2000


class InstrumentLog:
    """A token bucket in front of a logger. What it holds back is counted in the next message."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._tokens, self._filled_at = float(LOG_BURST), time.monotonic()
        self._held_back = 0

    def write(self, level: int, text: str) -> None:
        now = time.monotonic()
        self._tokens = min(LOG_BURST, self._tokens + (now - self._filled_at) * LOG_RATE)
        self._filled_at = now
        if self._tokens < 1:
            self._held_back += 1
            return
        self._tokens -= 1
        if self._held_back:
            self._log.warning("%d messages came too fast to be logged", self._held_back)
            self._held_back = 0
        self._log.log(level, "%s", text[:_LONGEST_MESSAGE])
