"""Notices that a configured device has restarted, or has lost its link or its server."""

import functools
import threading
import time
from collections.abc import Callable, Collection, Sequence

from ska_elements.actions.run import Devices
from ska_elements.model import ElementError, Quality, Reading, State, Task
from ska_elements.runtime.channel import Feed
from ska_elements.runtime.subscriber import Subscriber

_CAUSES = {
    State.INIT: "it started again",
    State.UNKNOWN: "its link was lost",
    State.DISABLE: "it was taken out of service",
}
_GONE = "its server was out of reach"
_PATIENCE = 10.0
_PAUSE = 0.01


class RestartWatch:
    """Follows devices' State, and calls `report` with a name and a cause as each one is lost."""

    def __init__(
        self, subscriber: Subscriber, devices: Devices, report: Callable[[str, str], None]
    ) -> None:
        self._subscriber = subscriber
        self._devices = devices
        self._report = report
        self._lock = threading.Lock()
        self._feeds: dict[str, Feed] = {}
        self._causes: dict[str, str] = {}
        """For each device that has been heard, why it is lost now, or ""."""

    def follow(self, task: Task, names: Sequence[str], driven: Collection[str]) -> list[str]:
        """Follow these devices only, and wait until a restart of one would be seen.

        One that has just come back can take orders a second before its events arrive. The answer
        names the driven devices that are still not heard.
        """
        with self._lock:
            task.check()
            for name in self._feeds.keys() - set(names):
                self._feeds.pop(name).cancel()
                self._causes.pop(name, None)
            for name in names:
                if name not in self._feeds:
                    take = functools.partial(self._take, name)
                    self._feeds[name] = self._subscriber.watch(f"{name}/State", take)
        deadline = time.monotonic() + _PATIENCE

        def wait_until(condition: Callable[[], bool]) -> None:
            while not condition() and time.monotonic() < deadline:
                task.sleep(_PAUSE)

        wait_until(lambda: all(name in self._causes for name in names))
        present = {name: self._ask(name) for name in driven if self._causes.get(name)}
        wait_until(lambda: all(self._causes.get(n) in (now, "") for n, now in present.items()))
        return [name for name in driven if self._causes.get(name, _GONE) == _GONE]

    def _ask(self, name: str) -> str:
        try:
            return _CAUSES.get(State(self._devices.read(name, "State")), "")
        except ElementError:
            return _GONE

    def _take(self, name: str, reading: Reading) -> None:
        cause = _GONE if reading.quality is Quality.INVALID else _CAUSES.get(reading.value, "")
        before, self._causes[name] = self._causes.get(name, _GONE), cause
        # A plain Tango device can be in UNKNOWN for all its life, and still restart.
        if cause and (not before or cause == _GONE != before):
            self._report(name, cause)
