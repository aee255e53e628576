"""The latest news of one input."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ska_elements.formula.values import (
    ALARM_LABELS,
    ARRAYS,
    STATE_LABELS,
    Labelled,
    Lack,
    Unknown,
    plain,
)
from ska_elements.model import Quality, Reading

_SAMPLES_PER_WINDOW = 200
_WRONG_CLOCK = 60.0


class Cell:
    """An attribute, another alarm, or a pattern, whose `members` are the cells that it matches."""

    __slots__ = (
        "_age_on_arrival",
        "_slow_by",
        "aside",
        "before",
        "cancel",
        "deferred_failure",
        "device",
        "doubt",
        "has_had_value",
        "histories",
        "lacking",
        "latest",
        "listeners",
        "members",
        "name",
        "reading",
        "stand_in",
        "time",
        "value",
    )

    def __init__(self, name: str) -> None:
        self.name = name
        self.device = name.rpartition("/")[0]
        self.listeners: dict[Any, Callable[[Cell], None]] = {}
        self.cancel: Callable[[], None] | None = None
        self.members: dict[str, Cell] | None = {} if "*" in name else None
        self.histories: dict[float, deque[tuple[float, Any]]] = {}
        self.stand_in: Unknown | None = None
        """What replaces the value while the device's adminMode is unknown or rules it out."""
        self.aside = False
        self.lacking: dict[Cell, None] = {}
        """Those of a pattern's members that have no value, or a doubted one."""
        self.time = 0.0
        """The reading's timestamp, corrected if its clock is ahead of ours or far behind."""
        self._age_on_arrival = self._slow_by = 0.0
        self.forget(f"waiting for {name}")

    def forget(self, reason: str) -> None:
        self.reading: Reading | None = None
        self.latest: Any = Unknown(reason, Lack.AWAITED)
        self.before: Any = self.latest
        self.value: Any = self.stand_in or self.latest
        self.doubt: Unknown | None = None
        """Why the value may be out of date."""
        self.deferred_failure: Unknown | None = None
        """The failure that is not yet counted, as the input may still be starting."""
        self.has_had_value = False

    @property
    def lacks(self) -> bool:
        return not self.aside and (isinstance(self.value, Unknown) or self.doubt is not None)

    def defer_failure(self) -> None:
        """Turn a failure into a wait, unless the input has been seen to work."""
        if not isinstance(self.latest, Unknown):
            self.has_had_value = True
        elif self.latest.lack is Lack.FAILED and not self.has_had_value:
            self.deferred_failure = self.latest
            self.latest = self.before = Unknown(self.latest.reason, Lack.AWAITED)
            self.value = self.stand_in or self.latest

    def show_deferred_failure(self) -> None:
        self.latest = self.before = self.deferred_failure
        self.value, self.deferred_failure = self.stand_in or self.latest, None

    def cover(self, stand_in: Unknown | None) -> None:
        self.stand_in = stand_in
        self.aside = stand_in is not None and stand_in.lack is Lack.SET_ASIDE
        self.value = stand_in or self.latest

    def take(self, reading: Reading, labels: tuple[str, ...], now: float) -> None:
        value = reading.value
        if type(value) is not float or value != value or reading.quality is Quality.INVALID:
            value = self._usable(reading, labels)
        # A clock that is ahead must not keep a value young, even if the reading is sent again.
        if self.reading is None or self.reading.time != reading.time:
            self.time = min(reading.time + self._clock_error(reading, now), now)
        self.reading, self.deferred_failure = reading, None
        self.before = value if isinstance(self.latest, Unknown) else self.latest
        self.latest = value
        self.value = self.stand_in or value
        for window, history in self.histories.items():
            if isinstance(value, Unknown):
                history.clear()
            if len(history) > 1 and history[-1][0] - history[-2][0] < window / _SAMPLES_PER_WINDOW:
                history.pop()
            if not isinstance(value, Unknown):
                history.append((now, value))
            self.history(window, now)

    def history(self, window: float, now: float) -> deque[tuple[float, Any]]:
        """Give the values of the last `window` seconds, after the one that held before them."""
        history = self.histories.setdefault(window, deque())
        if not history and not isinstance(self.latest, Unknown):
            history.append((now, self.latest))
        while len(history) > 1 and history[1][0] <= now - window:
            history.popleft()
        return history

    def notify(self, cause: "Cell | None" = None) -> None:
        for listener in tuple(self.listeners.values()):
            listener(cause or self)

    def relay(self, member: "Cell") -> None:
        """Pass a member's news on to those that use this pattern."""
        if member.lacks:
            self.lacking[member] = None
        else:
            self.lacking.pop(member, None)
        self.notify(member)

    def _clock_error(self, reading: Reading, now: float) -> float:
        """Give the seconds by which the source's clock is known to be slow.

        One old timestamp may be an old value. Two in a row that are equally and very old are a
        wrong clock, under which a rule on `age` would stand in alarm and so hide a real stop.
        """
        if reading.quality is Quality.INVALID:
            return 0.0
        before, age = self._age_on_arrival, now - reading.time
        self._age_on_arrival = age
        if age > _WRONG_CLOCK and abs(age - before) < 1:
            self._slow_by = age
        elif age < self._slow_by - 1:
            self._slow_by = 0.0
        return self._slow_by

    def _usable(self, reading: Reading, labels: tuple[str, ...]) -> Any:
        value = plain(reading.value)
        if reading.quality == Quality.INVALID or value is None:
            reason = reading.reason or "its quality is INVALID"
            return Unknown(reason if self.name in reason.lower() else f"{self.name}: {reason}")
        if isinstance(value, Unknown):
            return Unknown(f"{self.name}: {value.reason}")
        if isinstance(value, ARRAYS):
            return [Labelled(item, labels) for item in value] if labels else value
        if not isinstance(value, int) or isinstance(value, bool):
            return value
        if labels == ALARM_LABELS and reading.quality == Quality.WARNING and value in (0, 3):
            return Unknown(f"{self.name}: an input of that alarm is unavailable")
        labels = labels or (STATE_LABELS if self.name.endswith("/state") else ())
        return Labelled(value, labels) if labels else int(value)
