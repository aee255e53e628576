"""What a page holds between frames: subscriptions, and answers to questions that take time.

A page names what it needs each time that it is drawn, and whatever it no longer names is dropped.
Everything here belongs to the worker's thread.
"""

import logging
import time
from collections.abc import Callable, Hashable
from typing import Any, Generic, Protocol, TypeVar, cast

import tango

from ska_elements.model import ElementError, Quality, Reading
from ska_elements.model.sample import NO_VALUE
from ska_elements.runtime.database import explain
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import start_thread

_ASK_AGAIN = 2.0
_REST = 4
"""How many times as long as a sparing question took the device is left in peace."""
_log = logging.getLogger(__name__)


class Held(Protocol):
    def close(self) -> None: ...


T = TypeVar("T")
H = TypeVar("H", bound=Held)


class Live:
    """The latest reading of one attribute."""

    def __init__(self, subscriber: Subscriber, name: str, changed: Callable[[], None]) -> None:
        self.reading: Reading | None = None
        self._device = name.rpartition("/")[0].lower()
        self._changed = changed
        self.feed = subscriber.watch(name, self.take)

    @property
    def value(self) -> Any:
        """None unless there is a value to trust."""
        return self.reading.value if self.reading else None

    @property
    def label(self) -> str:
        """The value of an enumeration in words, or nothing."""
        value, labels = self.value, self.feed.labels
        if value is None:
            return ""
        return labels[value] if isinstance(value, int) and 0 <= value < len(labels) else str(value)

    @property
    def failure(self) -> str:
        """Why the reading is INVALID, or nothing."""
        if self.reading and self.reading.quality is Quality.INVALID:
            reason = self.reading.reason.removeprefix(f"{self._device}: ")
            return "no value" if reason in ("", NO_VALUE) else reason
        return ""

    def take(self, reading: Reading) -> None:
        self.reading = reading
        self._changed()

    def close(self) -> None:
        self.feed.cancel()


class Answer(Generic[T]):
    """The outcome of a blocking call, made in a thread of its own so that a hang costs no other."""

    def __init__(self, subscriber: Subscriber, changed: Callable[[], None]) -> None:
        self.value: T | None = None
        self.failure = ""
        self._subscriber, self._changed = subscriber, changed
        self._version: object = self
        self._busy = False
        self._asked = self._answered = 0.0

    def follow(self, version: object, question: Callable[[], T], sparing: bool = False) -> None:
        """Ask if the version is a new one, or if the last attempt failed a while ago."""
        if sparing and time.monotonic() < self._answered + _REST * (self._answered - self._asked):
            return
        retry = self.failure and time.monotonic() > self._answered + _ASK_AGAIN
        if not self._busy and (version != self._version or retry):
            self._busy, self._version, self._asked = True, version, time.monotonic()
            start_thread("question", lambda: self._ask(question))

    def close(self) -> None:
        self._changed = lambda: None

    def _ask(self, question: Callable[[], T]) -> None:
        value, failure = None, ""
        try:
            value = question()
        except tango.DevFailed as error:
            failure = explain(error)
        except ElementError as error:
            failure = str(error)
        except Exception as error:  # A device of the right name may answer in any form.
            _log.debug("an answer was not understood", exc_info=True)
            failure = f"its answer was not understood: {error!r}"
        self._subscriber.soon(self._take, value, failure)

    def _take(self, value: T | None, failure: str) -> None:
        self.value, self.failure = value, failure
        self._busy, self._answered = False, time.monotonic()
        self._changed()


class Scope:
    def __init__(self, subscriber: Subscriber, changed: Callable[[], None]) -> None:
        self.subscriber, self.changed = subscriber, changed
        self._held: dict[Hashable, Held] = {}
        self._named: set[Hashable] = set()

    def hold(self, key: Hashable, make: Callable[[], H]) -> H:
        self._named.add(key)
        if key not in self._held:
            self._held[key] = make()
        return cast(H, self._held[key])

    def has(self, key: Hashable) -> bool:
        return key in self._held

    def watch(self, name: str) -> Live:
        return self.hold(name, lambda: Live(self.subscriber, name, self.changed))

    def ask(
        self, key: Hashable, version: object, question: Callable[[], T], sparing: bool = False
    ) -> Answer[T]:
        """Give the latest answer under a key. The question is put again when `version` changes.

        One that may cost a device a long search should be `sparing`.
        """
        answer = self.hold(key, lambda: Answer[T](self.subscriber, self.changed))
        answer.follow(version, question, sparing)
        return answer

    def sweep(self) -> None:
        """Drop whatever has not been named since the last sweep."""
        for key in self._held.keys() - self._named:
            self._held.pop(key).close()
        self._named = set()

    def close(self) -> None:
        self._named = set()
        self.sweep()
