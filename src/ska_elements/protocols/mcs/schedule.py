"""Which label to ask for, and when. It has no clock and no socket of its own.

UDP cannot tell a lost request from one that waits in a slow subsystem's queue, and asking a
slow subsystem again only slows it further. So a request counts as missed only once it has been
*overtaken*: a later one has been answered. When that evidence is lacking, the heartbeat label is
asked for early to supply it. The same evidence frees the window, which is why silent entries
hold nothing up.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_WINDOW = 64
_FIRST_WINDOW = 8
_FIRST_RETRY = 0.1
_LONGEST_RETRY = 1.0
_SILENT_PERIOD = 30.0
_QUICK, _SLOW = 0.2, 0.4
"""Time spent queueing in the subsystem below which the window opens, and above which it closes."""
_STALL = 0.005
_BURST = 0.02
"""Seconds' worth of the rate that may go out at once."""


class Attempt(NamedTuple):
    """One request. It comes back with the answer."""

    label: str
    serial: int
    sent: float
    alone: bool
    """Whether nothing was ahead of it, so that its delay is the link's and not a queue's."""


@dataclass(eq=False, slots=True)
class _Poll:
    label: str
    period: float
    urgent: bool
    wake: float = math.inf
    queued: bool = False
    again: bool = False
    """Whether a newer value was called for while a request was out."""
    silent: bool = False
    delay: float = 0.0
    started: float = 0.0
    serial: int = 0
    references: list[int] = field(default_factory=list)


class Schedule:
    """Polls labels at their periods, within a rate and a window of unanswered requests."""

    def __init__(
        self,
        heartbeat: str,
        rate: float,
        timeout: float,
        send: Callable[[Attempt], int],
        forget: Callable[[int, bool], None],
        silent: Callable[[str], None],
    ) -> None:
        self._heartbeat, self._rate, self._timeout = heartbeat, rate, timeout
        self._send, self._forget, self._silent = send, forget, silent
        self._polls: dict[str, _Poll] = {}
        self._timers: list[tuple[float, str]] = []
        self._urgent: deque[_Poll] = deque()
        self._fresh: deque[_Poll] = deque()
        self._retries: deque[_Poll] = deque()
        self._window = _FIRST_WINDOW
        self._least_delay = math.inf
        self._serial = self._overtaken = 0
        self._next_send = self._last_send = -math.inf

    def add(self, label: str, period: float, urgent: bool = False) -> None:
        """Start polling a label. An urgent one goes first, and ignores the window."""
        if label not in self._polls:
            self._polls[label] = poll = _Poll(label, period, urgent)
            self._enqueue(poll)

    def remove(self, label: str) -> None:
        self._close(self._polls.pop(label))

    def reset(self, rate: float, timeout: float) -> None:
        """Stop polling every label, and take other limits."""
        self._rate, self._timeout = rate, timeout
        for label in list(self._polls):
            self.remove(label)

    def refresh(self, label: str) -> None:
        """Get a value that is newer than this moment, if the label is polled."""
        if poll := self._polls.get(label):
            if poll.references:
                poll.again = True
            else:
                self._enqueue(poll)

    def refresh_all(self) -> None:
        for label in self._polls:
            self.refresh(label)

    def answered(self, attempt: Attempt, now: float) -> bool:
        """Note an answer. False if another attempt has settled that poll already."""
        delay = now - attempt.sent
        if attempt.serial > self._overtaken:
            self._overtaken = attempt.serial
            self._least_delay = delay if attempt.alone else min(self._least_delay, delay)
            if delay - self._least_delay < _QUICK:
                self._window = min(self._window + 1, MAX_WINDOW)
            elif delay - self._least_delay > _SLOW:
                self._window = max(self._window // 2, 1)
        poll = self._polls.get(attempt.label)
        if not poll or not poll.references:
            return False
        poll.silent, poll.delay = False, delay
        self._finish(poll)
        return True

    def step(self, now: float) -> float:
        """Do what is due, and return when to be called next unless an answer comes first."""
        while self._timers:
            wake, label = self._timers[0]
            poll = self._polls.get(label)
            if poll is None or poll.wake != wake:
                heapq.heappop(self._timers)  # Superseded, and not worth waking for.
            elif wake <= now:
                heapq.heappop(self._timers)
                poll.wake = math.inf
                self._look_at(poll, now)
            else:
                break
        return min(self._send_queued(now), self._timers[0][0] if self._timers else math.inf)

    def _look_at(self, poll: _Poll, now: float) -> None:
        if not poll.references:
            self._enqueue(poll)
        elif poll.serial > self._overtaken:
            self._beat()
            if poll.label == self._heartbeat:
                self._enqueue(poll)
            else:
                self._set_timer(poll, now + _FIRST_RETRY)
        elif now >= poll.started + self._timeout:
            # With no chance of a retry, it may be the subsystem that was away and not the entry.
            poll.again |= len(poll.references) == 1 and not poll.silent
            poll.silent = True
            self._finish(poll)
            self._silent(poll.label)
        else:
            self._set_timer(poll, poll.started + self._timeout)
            # Each request for an entry that is known to be silent may be an error in the
            # subsystem's log, so it gets one for each poll.
            if not poll.silent:
                self._enqueue(poll)

    def _send_queued(self, now: float) -> float:
        while self._urgent or self._fresh or self._retries:
            if not self._urgent and self._serial - self._overtaken >= self._window:
                if now < self._last_send + _STALL:
                    return self._last_send + _STALL
                self._beat()
                if not self._urgent:
                    break
            if now < self._next_send:
                return self._next_send
            # In turns, so that retries of silent entries cannot starve the others.
            turn = self._retries if self._serial % 2 else self._fresh
            poll = (self._urgent or turn or self._retries or self._fresh).popleft()
            if poll.queued:
                self._ask(poll, now)
        return math.inf

    def _ask(self, poll: _Poll, now: float) -> None:
        poll.queued = False
        if not poll.references:
            poll.started = now
        alone = self._serial == self._overtaken
        poll.serial = self._serial = self._serial + 1
        self._last_send = now
        self._next_send = max(self._next_send, now - _BURST) + 1 / self._rate
        poll.references.append(self._send(Attempt(poll.label, poll.serial, now, alone)))
        # Gentler than doubling: in a large MIB, some entry loses five tries in a row.
        patience = max(_FIRST_RETRY, 2 * poll.delay, (now - poll.started) / 2)
        patience = min(patience, _LONGEST_RETRY)
        left = poll.started + self._timeout - now
        if left > 0:
            patience = min(patience, max(left, _FIRST_RETRY))
        self._set_timer(poll, now + patience)

    def _beat(self) -> None:
        if not (poll := self._polls[self._heartbeat]).references:
            self._enqueue(poll)

    def _enqueue(self, poll: _Poll) -> None:
        if poll.queued:
            return
        poll.queued = True
        if poll.urgent:
            self._urgent.append(poll)
        elif poll.references:
            self._retries.append(poll)
        else:
            self._fresh.append(poll)

    def _finish(self, poll: _Poll) -> None:
        self._close(poll)
        period = min(poll.period, _SILENT_PERIOD) if poll.silent else poll.period
        self._set_timer(poll, poll.started + (0 if poll.again else period))
        poll.again = False

    def _close(self, poll: _Poll) -> None:
        poll.queued = False
        while poll.references:
            self._forget(poll.references.pop(), not poll.silent)

    def _set_timer(self, poll: _Poll, wake: float) -> None:
        poll.wake = wake
        heapq.heappush(self._timers, (wake, poll.label))
        if len(self._timers) > 4 * len(self._polls) + 64:  # Superseded timers of long periods.
            polls = self._polls.values()
            self._timers = sorted((p.wake, p.label) for p in polls if p.wake < math.inf)
