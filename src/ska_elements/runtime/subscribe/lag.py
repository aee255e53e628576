"""Says once a second how far each subscriber of this process is behind its sources."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ska_elements.model import Health, HealthState
from ska_elements.model.beat import until_next
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.subscribe.source import Source
from ska_elements.runtime.subscribe.transit import LATE
from ska_elements.runtime.worker import start_thread

MAX_LAG = 5.0
_PERIOD = 1.0
_LEAST_SHOWN = 1.0
"""Seconds. A smaller lag shows as 0, so that the attribute is quiet while all is well."""
_HOLD = 2.5
"""Seconds for which a finding stands, so that a lag around the limit is one finding."""
_NAMED = 10
_BEHIND = f"its news is more than {MAX_LAG:g} s behind"
_SHED = "its events come faster than they can be handled, so it is polled"
_LOST = "some of its events were lost"
_FALSE = "it changed without an event, so it is polled"

_log = logging.getLogger(__name__)
_reviews: set[Callable[[float, float], None]] = set()
_first = threading.Lock()
# A forked process does not inherit the thread, and needs its own.
os.register_at_fork(after_in_child=lambda: _first.release() if _first.locked() else None)


@dataclass(frozen=True, slots=True)
class Timeliness:
    """How well a subscriber keeps up."""

    lag: float = 0.0
    """The seconds by which it is behind its worst source."""
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def health(self) -> Health:
        state = HealthState.DEGRADED if self.problems else HealthState.OK
        return Health(state, self.problems + self.notes)


class LagMeter:
    """Adds up the waiting on the way from each source, and in one inbox."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._behind: dict[Source | Channel, tuple[float, float]] = {}
        """What has lately been too far behind: when, and by how much."""

    def measure(
        self, sources: Sequence[Source], now: float, paused: float
    ) -> tuple[Timeliness, dict[Channel, str]]:
        """Give the findings, and why each of some attributes cannot be relied on."""
        queued, backlogs = self._inbox.lag(now), self._inbox.backlogs(now)
        lags: dict[Source | Channel, float] = {}
        findings = []
        if max(queued, paused) < LATE and not backlogs:
            prompt = {each for each in {source.server for source in sources} if each.is_prompt(now)}
            sources = [each for each in sources if not (each.rests_until and each.server in prompt)]
        for source in sources:
            if (lag := source.lag(now, queued, paused)) >= _LEAST_SHOWN:
                lags[source] = lag
            if found := source.findings:
                findings.append(found)
            for channel in backlogs:
                if channel.device == source.name:
                    lags[channel] = max(lag, backlogs[channel])
        self._behind = {k: last for k, last in self._behind.items() if now - last[0] < _HOLD}
        self._behind |= {key: (now, lag) for key, lag in lags.items() if lag > MAX_LAG}
        doubts: dict[Channel, str] = {}
        problems: list[str] = []
        notes: list[str] = []
        for found in findings:
            lost = (channel for channel, at in found.lost.copy().items() if now - at < _HOLD)
            shed = {channel: _about(channel, _SHED) for channel in found.shed.copy()}
            doubts |= {channel: _about(channel, _LOST) for channel in lost} | shed
            problems += shed.values()
            notes += [_about(channel, _FALSE) for channel in found.distrusted.copy()]
        for key in self._behind:
            if isinstance(key, Source):
                problems.append(reason := f"{key.name}: {_BEHIND}")
                # One that has only just had its first value cannot be that far behind.
                channels = list(key.channels.values())
                doubts |= {each: reason for each in channels if now - each.since > MAX_LAG}
            elif key not in doubts:
                problems.append(doubts.setdefault(key, _about(key, _BEHIND)))
        worst = max([0.0, *lags.values(), *(lag for _, lag in self._behind.values())])
        shown = math.ceil(10 * worst) / 10 if worst >= _LEAST_SHOWN else 0.0
        return Timeliness(shown, _first_few(problems), _first_few(notes)), doubts


def review_regularly(review: Callable[[float, float], None]) -> Callable[[], None]:
    """Have a function called with the time and how long the process has just stood still.

    The calls have a thread of their own, so that a worker that is stuck is reported too. Returns
    the way to end them.
    """
    if _first.acquire(blocking=False):
        start_thread("lag", _review_all)
    _reviews.add(review)
    return lambda: _reviews.discard(review)


def _review_all() -> None:
    pause = threading.Event()
    while True:
        due = time.monotonic() + (period := until_next(_PERIOD))
        pause.wait(period)
        paused = time.monotonic() - due
        for review in _reviews.copy():
            try:
                review(time.monotonic(), paused)
            except Exception:
                _log.exception("a lag could not be measured")


def _about(channel: Channel, what: str) -> str:
    return f"{channel.device}/{channel.name}: {what}"


def _first_few(lines: list[str]) -> tuple[str, ...]:
    more = [f"and {len(lines) - _NAMED} more"] if len(lines) > _NAMED else []
    return (*sorted(set(lines))[:_NAMED], *more)
