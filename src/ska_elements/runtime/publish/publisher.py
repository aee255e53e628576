"""The one way out: a single thread pushes the events of the process, from a queue per device."""

import contextlib
import logging
import os
import queue
import threading
import time
from collections import deque
from collections.abc import Callable

import tango

from ska_elements.model import Reading
from ska_elements.model.beat import until_next
from ska_elements.runtime.host import Host
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.publish.event_sockets import wait_while_sending
from ska_elements.runtime.worker import start_thread

MAX_EVENTS = 200_000
MAX_BYTES = 256 * 2**20
_BATCH = 500
_BATCH_BYTES = 8 * 2**20
_TICK, _SOON = 1.0, 0.2
_GIVE_WAY_FOR, _GIVE_WAY_EVERY = 0.002, 0.1
_MARKER = Reading.invalid("")

Push = Callable[[Reading], None]
Hurry = Callable[[], None]
"""Gets the queued events out, ahead of the work that follows from them."""

_log = logging.getLogger(__name__)
_ready: queue.SimpleQueue["Outbox"] = queue.SimpleQueue()
_open: set["Outbox"] = set()
_first = threading.Lock()
_pushed = 0
_turn = 0
_next_tick = _next_giving_way = 0.0
in_bulk = threading.Event()
"""Set each time that some megabytes have been pushed."""


class Outbox:
    """One device's unsent events. Nothing leaves before `open`, or after `close`.

    When it is full it keeps only each attribute's latest reading, so that no subscriber is left
    with a stale one. `before` runs under the monitor ahead of each batch, `after` at its end,
    and `tick` once a second; they run only while the device is sure to exist.
    """

    def __init__(
        self,
        device: Host,
        before: Callable[[], None],
        after: Callable[[], None],
        tick: Callable[[], None],
    ) -> None:
        self.lock = threading.Lock()
        """Held by whoever calls `put`."""
        self.dropped = 0
        self.closed = False
        self._device = device
        self._before, self._after = before, after
        self._tick = tick
        self._events: deque[tuple[Push, Reading, int]] = deque()
        self._latest: dict[Push, tuple[Push, Reading, int]] = {}
        self._bytes_in = self._bytes_out = 0
        self._scheduled = True
        self._in_use = threading.Lock()

    @property
    def size(self) -> int:
        """The bytes of the queued values."""
        return self._bytes_in - self._bytes_out

    def put(self, push: Push, reading: Reading, size: int = 0) -> None:
        """Queue a call of `push` with a reading of some bytes. It never waits."""
        if (
            self._latest
            or len(self._events) >= MAX_EVENTS
            or self._bytes_in - self._bytes_out > MAX_BYTES
        ):
            self.dropped += push in self._latest
            self._latest[push] = (push, reading, 0)
        else:
            self._bytes_in += size
            self._events.append((push, reading, size))
        if not self._scheduled:
            self.wake()

    def wake(self) -> None:
        """Have the pushing thread visit, though there may be nothing to push."""
        if not self._scheduled:
            self._scheduled = True
            _ready.put(self)

    def open(self) -> None:
        """Start sending."""
        if _first.acquire(blocking=False):
            start_thread("publisher", _publish)
        _open.add(self)
        _ready.put(self)

    def close(self) -> None:
        """Drop what is queued and wait for a push in flight. The monitor must not be held."""
        self.closed = True
        with self._in_use:
            _open.discard(self)
            self._scheduled = True
            self._events.clear()

    def flush(self) -> None:
        with self._in_use:
            if self.closed:
                return
            self._scheduled = False
            try:
                with tango.AutoTangoMonitor(self._device):
                    self._before()
                    self._push_batch()
                    self._after()
            except tango.DevFailed as error:
                if not timed_out(error):
                    raise
                _log.warning("a request holds %s, and delays all events", self._device.get_name())
        if self._events or self._latest:
            self.wake()
            if len(self._events) > _BATCH:
                time.sleep(0.0001)  # The monitor is not fair; let a waiting request take it.

    def push_at_once(
        self, update: Callable[[Reading, Hurry | None], None], reading: Reading
    ) -> None:
        """Call `update`, and send what it queues on this thread unless the publisher is at work.

        That spares an urgent event the publisher's waking. It waits for the device's monitor, so
        it suits only a device whose requests are all brief.
        """
        if self._scheduled or self._in_use.locked() or self not in _open:
            update(reading, None)
            return
        self._scheduled = True
        try:
            update(reading, self._push_here)
        finally:
            self._push_here()

    def give_way(self) -> None:
        """Let the publisher have the GIL until what is queued has left, for 2 ms at most.

        In a flood it seldom waits at all. The monitor should not be held, or it waits in vain.
        """
        global _next_giving_way
        if (now := time.monotonic()) < _next_giving_way:
            return
        _next_giving_way = now + _GIVE_WAY_EVERY
        reached: queue.SimpleQueue[Reading] = queue.SimpleQueue()

        def resume(marker: Reading) -> None:
            _let_zeromq_send()
            reached.put(marker)

        with self.lock:
            self.put(resume, _MARKER)
        with contextlib.suppress(queue.Empty):
            reached.get(timeout=_GIVE_WAY_FOR)

    def tick_soon(self) -> None:
        """Bring the next tick forward, to within a fifth of a second."""
        global _next_tick
        _next_tick = min(_next_tick, time.monotonic() + _SOON)
        self.wake()

    def tick(self) -> None:
        with self._in_use:
            if self.closed:
                _open.discard(self)
            else:
                self._tick()

    def _push_here(self) -> None:
        self.flush()
        _let_zeromq_send()

    def _push_batch(self) -> None:
        global _pushed
        events, last = self._events, _pushed + _BATCH_BYTES
        if self._latest and not events:
            with self.lock:
                events.extend(self._latest.values())
                self._latest.clear()
        for _ in range(min(len(events), _BATCH)):
            push, reading, size = events.popleft()
            self._bytes_out += size
            push(reading)
            if size:
                _pushed += size
                if _pushed >= last:
                    break


def unpushed_bytes() -> int:
    """The size of the arrays and strings in all devices' queues."""
    return sum(outbox.size for outbox in list(_open))


def pushed_bytes() -> int:
    """The size of the arrays and strings that have left those queues."""
    return _pushed


def turn() -> int:
    """A number that rises every second once the publisher runs, unless it is stuck."""
    return _turn


def _let_zeromq_send() -> None:
    """Linux often queues its sending thread behind the one that has pushed."""
    os.sched_yield()


def _publish() -> None:
    global _turn, _next_tick
    next_rest = _BATCH_BYTES
    while True:
        _turn += 1
        try:
            if time.monotonic() >= _next_tick:
                _next_tick = time.monotonic() + until_next(_TICK)
                for outbox in list(_open):
                    outbox.tick()
            _ready.get(timeout=max(0, _next_tick - time.monotonic())).flush()
            if _pushed >= next_rest:
                next_rest = _pushed + _BATCH_BYTES
                in_bulk.set()
                wait_while_sending()
        except queue.Empty:
            pass
        except Exception:
            _log.exception("an event could not be pushed")
            for outbox in list(_open):
                outbox.wake()
