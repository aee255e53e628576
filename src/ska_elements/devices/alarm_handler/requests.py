"""How a client's request reaches the handler, which runs on the device's worker."""

import concurrent.futures
import time
from collections.abc import Callable
from typing import TypeVar

from ska_elements.alarms.handler import Handler
from ska_elements.alarms.journal.writer import Journal
from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import ElementError

T = TypeVar("T")


class Requests:
    """Runs jobs on the handler's thread. It outlasts Init, and refuses them without a handler."""

    journal: Journal
    """Set before `handler` is."""

    def __init__(self, device: ElementDevice) -> None:
        self._device = device
        self.handler: Handler | None = None
        self.timeout = 2.5

    def change(self, job: Callable[[Handler], T], remarks: Callable[[T], str] | None = None) -> T:
        """Run a job, and wait until its effect is on disk. `remarks` says what it left undone."""

        def refreshed(handler: Handler) -> T:
            result = job(handler)
            handler.refresh()
            return result

        deadline = time.monotonic() + self.timeout
        result = self.ask(refreshed)
        with self._device.waiting():
            failure = self.journal.flush(max(0.2, round(deadline - time.monotonic(), 1)))
        if failure:
            rest = f"; {said}" if remarks and (said := remarks(result)) else ""
            raise ElementError("JournalFailed", f"done, but a restart may undo it: {failure}{rest}")
        return result

    def ask(self, job: Callable[[Handler], T]) -> T:
        """Run a job, and give its result."""

        def run() -> T:
            if self.handler is None:
                raise ElementError("NotAllowed", "the handler is not running; see its Status")
            return job(self.handler)

        future = self._device.worker.submit(run)
        with self._device.waiting():
            try:
                return future.result(self.timeout)
            except (TimeoutError, concurrent.futures.CancelledError):
                outcome = "nothing was done" if future.cancel() else "outcome unknown"
                raise ElementError("Busy", f"the handler is busy; {outcome}") from None
