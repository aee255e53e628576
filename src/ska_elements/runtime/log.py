"""A device's log: plain `logging`, passed on to the targets that Tango has for the device."""

import logging
from typing import Any

from ska_elements.runtime.text import escaped
from ska_elements.runtime.worker import Worker

_MAX_BACKLOG = 10_000
_STREAMS = (
    (logging.CRITICAL, "fatal_stream"),
    (logging.ERROR, "error_stream"),
    (logging.WARNING, "warn_stream"),
    (logging.INFO, "info_stream"),
    (logging.NOTSET, "debug_stream"),
)


def device_logger(name: str) -> logging.Logger:
    """The logger of a device. It passes every level on; its handlers choose."""
    logger = logging.getLogger(f"ska_elements.device.{name.lower()}")
    logger.setLevel(logging.DEBUG)
    return logger


class TangoHandler(logging.Handler):
    """Hands records to Tango on the device's worker, since a target may be slow."""

    def __init__(self, device: Any, worker: Worker) -> None:
        super().__init__()
        self._device = device
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        if self._worker.backlog < _MAX_BACKLOG:
            stream = next(name for level, name in _STREAMS if record.levelno >= level)
            self._worker.soon(getattr(self._device, stream), escaped(self.format(record)))
