"""What a subscriber has received, on its way to the worker."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.worker import Worker

MAX_BACKLOG = 200_000
MAX_BYTES = 256 * 2**20
_SHARE = 16
"""The most places in the worker's queue that one attribute takes."""
_SORTED_SHARE = 256
"""The same for the news of a pause, if the attribute was not behind before."""
_SORTING_TIME = 0.2


class _Call(NamedTuple):
    channel: Channel
    function: Callable[[Any], None]
    argument: Any
    happened: float
    received: float
    size: int | None
    """An event's bytes. None for a call that must not be lost."""


class Inbox:
    """Calls functions on a worker, until it is closed.

    The calls for one attribute keep their order. So do all others, unless an attribute has more
    than its share waiting: those wait apart, so that it holds up neither the rest nor a command.
    """

    def __init__(self, worker: Worker, on_drop: Callable[[], None]) -> None:
        self.closed = False
        self._worker = worker
        self._on_drop = on_drop
        self._delivering = threading.RLock()
        self._lock = threading.Lock()
        self._admitted: deque[tuple[float, _Call]] = deque()
        """The calls that are in the worker's queue or in hand, each with when it got there."""
        self._waiting: dict[Channel, deque[_Call]] = {}
        self._count = self._bytes = 0
        self._unsorted: list[_Call] | None = None

    @property
    def is_sorting(self) -> bool:
        return self._unsorted is not None

    def sort_for_a_moment(self) -> None:
        """Collect the calls of a short time, and make them in the order in which they happened.

        After a pause of this process, each server's events arrive in order, but not those of all
        servers together. A formula over several would see states that never were.
        """
        with self._lock:
            if self._unsorted is None:
                self._unsorted = []
                self._worker.later(_SORTING_TIME, self._admit_sorted)

    def soon(self, function: Callable[..., None], *args: Any) -> None:
        """Queue a job that belongs to no attribute."""
        self._worker.soon(self._run, function, args)

    def put(
        self, channel: Channel, function: Callable[[Any], None], argument: Any, at: float = 0
    ) -> None:
        """Queue a call that must not be lost, with news from a monotonic time or from now."""
        now = time.monotonic()
        self._add(_Call(channel, function, argument, at or now, now, None))

    def confirm(self, channels: list[Channel], at: float) -> None:
        """Say that some attributes were unchanged at a time: in one job, if nothing is ahead."""
        idle = []
        for channel in channels:
            if channel.queued:
                self.put(channel, channel.take_confirmation, at, at)
            else:
                idle.append(channel)
        self.soon(_confirm, idle, at)

    def offer(self, channel: Channel, event: Any, size: int, at: float, now: float) -> bool:
        """Queue an event of some bytes, if there is room. Its own backlog loses events first."""
        is_full = self._count >= MAX_BACKLOG and channel.queued >= _SHARE
        is_full |= self._bytes > MAX_BYTES and channel.queued > 0
        if is_full or self._worker.backlog >= MAX_BACKLOG:
            self._on_drop()
            return False
        self._add(_Call(channel, channel.take_event, event, at, now, size))
        return True

    def drop_events(self, channel: Channel) -> None:
        """Give up an attribute's events that wait apart."""
        with self._lock:
            calls = self._waiting.pop(channel, ())
            sizes = [call.size for call in calls if call.size is not None]
            if kept := deque(call for call in calls if call.size is None):
                self._waiting[channel] = kept
            channel.queued -= len(sizes)
            self._count -= len(sizes)
            self._bytes -= sum(sizes)
        for _ in sizes:
            self._on_drop()

    def lag(self, now: float) -> float:
        """How long the worker's queue is keeping news waiting."""
        with self._lock:
            if self._admitted:
                return now - self._admitted[0][0]
            return now - self._unsorted[0].received if self._unsorted else 0.0

    def backlogs(self, now: float) -> dict[Channel, float]:
        """For each attribute that has more than its share waiting, the age of the oldest."""
        with self._lock:
            return {channel: now - _oldest(calls) for channel, calls in self._waiting.items()}

    def close(self) -> None:
        """Wait for the call in hand, and make no more."""
        self.closed = True
        with self._delivering, self._lock:
            self._waiting.clear()

    def _add(self, call: _Call) -> None:
        channel = call.channel
        with self._lock:
            self._count += 1
            self._bytes += call.size or 0
            channel.queued += 1
            if self._unsorted is None:
                self._admit(call, _SHARE)
            else:
                self._unsorted.append(call)

    def _admit(self, call: _Call, share: int) -> None:
        if (channel := call.channel) in self._waiting:
            self._waiting[channel].append(call)
        elif channel.admitted < share:
            channel.admitted += 1
            self._admitted.append((call.received, call))
            self._worker.soon(self._deliver)
        else:
            self._waiting[channel] = deque([call])

    def _admit_sorted(self) -> None:
        with self._lock:
            calls, self._unsorted = self._unsorted or [], None
            shares = {c.channel: _SHARE if c.channel.admitted else _SORTED_SHARE for c in calls}
            latest: dict[Channel | str, float] = {}

            def moment(call: _Call) -> float:
                """An attribute's calls keep their order, and so do a device's events."""
                channel, device = call.channel, call.channel.device
                latest[channel] = max(call.happened, latest.get(channel, 0), latest.get(device, 0))
                if call.size is not None:
                    latest[device] = latest[channel]
                return latest[channel]

            for call in sorted(calls, key=moment):
                self._admit(call, shares[call.channel])

    def _run(self, function: Callable[..., None], args: tuple[Any, ...]) -> None:
        with self._delivering:
            if not self.closed:
                function(*args)

    def _deliver(self) -> None:
        channel, function, argument, happened, _, size = self._admitted[0][1]
        try:
            with self._delivering:
                if not self.closed:
                    channel.happened = happened
                    function(argument)
        finally:
            with self._lock:
                self._admitted.popleft()
                self._count -= 1
                self._bytes -= size or 0
                channel.queued -= 1
                channel.admitted -= 1
                if (calls := self._waiting.get(channel)) and channel.admitted < _SHARE:
                    channel.admitted += 1
                    self._admitted.append((time.monotonic(), calls.popleft()))
                    self._worker.soon(self._deliver)
                    if not calls:
                        del self._waiting[channel]


def _confirm(channels: list[Channel], at: float) -> None:
    for channel in channels:
        channel.take_confirmation(at)


def _oldest(calls: deque[_Call]) -> float:
    """When the first of some calls happened, if it is an event, or else when it was queued."""
    first = calls[0]
    return first.received if first.size is None else first.happened
