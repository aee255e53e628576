"""Notices that a configured device has restarted, or has lost its link or its server."""

import functools
import threading
import time
from collections.abc import Callable, Collection, Sequence

from ska_elements.model import ElementError, Quality, Reading, State, Task
from ska_elements.model.interface import REVISION
from ska_elements.runtime.parallel import in_parallel
from ska_elements.runtime.subscribe.channel import Feed
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.subscribe.subscriber import Subscriber

_CAUSES = {
    State.INIT: "it started again",
    State.UNKNOWN: "its link was lost",
    State.DISABLE: "it was taken out of service",
}
_GONE = "its server was out of reach"
_PATIENCE = 10.0
_PAUSE = 0.01
_WHOLE_BOX = 1000


class RestartWatch:
    """Follows devices' State, and calls `report` with a name and a cause as each one is lost.

    Another maker's device can go through Init or DevRestart with no event at all. So `look` reads
    its black box, which is Tango's list of the latest requests to a device.
    """

    def __init__(
        self, subscriber: Subscriber, devices: Remote, report: Callable[[str, str], None]
    ) -> None:
        self._subscriber = subscriber
        self._devices = devices
        self._report = report
        self._lock = threading.Lock()
        self._feeds: dict[str, Feed] = {}
        self._causes: dict[str, str] = {}
        """For each device that has been heard, why it is lost now, or ""."""
        self._inits: set[str] = set()
        self._interfaces: dict[str, Feed] = {}
        self._ours: set[str] = set()
        self._boxes: dict[str, list[str]] = {}
        """Each black box as it was last read, since the end of the latest Configure."""

    def follow(self, task: Task, names: Sequence[str], driven: Collection[str]) -> list[str]:
        """Follow these devices only, and wait until a restart of one would be seen.

        One that has just come back can take orders a second before its events arrive. The answer
        names the driven devices that are still not heard.
        """
        with self._lock:
            task.check()
            for name in self._feeds.keys() - set(names):
                self._feeds.pop(name).cancel()
                self._interfaces.pop(name).cancel()
                self._causes.pop(name, None)
            self._boxes, self._inits = {}, set()
            for name in names:
                if name not in self._feeds:
                    take_names = functools.partial(self._take_interface, name)
                    self._interfaces[name] = self._subscriber.watch_attributes(name, take_names)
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

    def wait_for_inits(self, task: Task, names: Collection[str]) -> None:
        """Wait for the event that each of our own devices sends for an Init since `follow`."""
        deadline = time.monotonic() + _PATIENCE
        while self._ours.intersection(names) - self._inits and time.monotonic() < deadline:
            task.sleep(_PAUSE)

    def look(self, task: Task) -> None:
        """Read all black boxes now. The first reading after `follow` is the one to compare with."""
        with self._lock:
            names, boxes = self._feeds.keys() - self._ours, self._boxes
        in_parallel(task, {name: functools.partial(self._read_box, name, boxes) for name in names})

    def look_again(self, is_ending: Callable[[], bool]) -> None:
        """Read the black boxes one by one, before other requests push an Init out of them."""
        boxes = self._boxes
        for name in list(boxes):
            if not is_ending():
                self._read_box(name, boxes)

    def _read_box(self, name: str, boxes: dict[str, list[str]]) -> None:
        if self._causes.get(name) == _GONE:
            return
        # Taken first, so that it is the older one even if another thread is reading too.
        before = boxes.get(name)
        try:
            with self._devices.proxy(name) as proxy:
                now = boxes[name] = list(proxy.black_box(_WHOLE_BOX))
        except ElementError:
            return  # Its State will tell if it is gone.
        if before is not None and boxes is self._boxes and _shows_restart(before, now):
            self._report(name, _CAUSES[State.INIT])

    def _take_interface(self, name: str, attributes: Sequence[str]) -> None:
        (self._ours.add if REVISION in attributes else self._ours.discard)(name)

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
        if cause == _CAUSES[State.INIT]:
            self._inits.add(name)


def _shows_restart(before: Sequence[str], now: Sequence[str]) -> bool:
    """A black box only gets shorter when its device is made anew."""
    return len(now) < len(before) or any(
        "(cmd = init)" in line.lower() for line in {*now} - {*before}
    )
