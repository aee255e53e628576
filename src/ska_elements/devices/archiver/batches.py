"""When an Archiver spools what it has heard, and when its worker rests meanwhile."""

import time

from ska_elements.archive.recorder import Recorder, Track
from ska_elements.archive.spool import Spool
from ska_elements.archive.writer import Writer
from ska_elements.model.sample import Sample
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Timer, Worker

_GATHERING, _QUIET_PERIOD = 0.2, 1.0
"""Seconds to the next batch: from its first event, and without any."""
_LINGER = 0.01


class Batches:
    """Runs on the subscriber's worker, until that is closed.

    Waking the worker for an event costs more than storing it. So once the queue is empty it rests:
    for a moment, or until the next batch while events only trickle.
    """

    def __init__(
        self,
        worker: Worker,
        subscriber: Subscriber,
        recorder: Recorder,
        spool: Spool,
        writer: Writer,
    ) -> None:
        self._worker, self._subscriber = worker, subscriber
        self._recorder, self._spool, self._writer = recorder, spool, writer
        self._was_trickle = False
        self._timer: Timer | None = None
        self._due = 0.0
        self._queue_flush()

    def take(self, track: Track, sample: Sample) -> None:
        self._recorder.take(track, sample)
        if (now := time.monotonic()) + _GATHERING < self._due:
            self._plan(_GATHERING)
        if not self._worker.backlog:
            time.sleep(max(self._due - now, 0) if self._was_trickle else _LINGER)

    def flush(self, now: float) -> None:
        """Spool a batch and have it written. All events from before `now` must have been taken."""
        if self._writer.lacks_values:
            self._writer.lacks_values = False
            self._recorder.restate()
        self._recorder.flush(now)
        if self._spool.newest > self._writer.written:
            self._writer.wake()

    def _plan(self, delay: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._due = time.monotonic() + delay
        self._timer = self._worker.later(delay, self._queue_flush)

    def _queue_flush(self) -> None:
        self._subscriber.soon(self._flush_and_plan, time.time())

    def _flush_and_plan(self, now: float) -> None:
        self._was_trickle = self._recorder.is_trickling
        self._plan(_QUIET_PERIOD)
        self.flush(now)
