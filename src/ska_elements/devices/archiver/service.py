"""The parts of an Archiver that is in service, and what they say of its health."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ska_elements.archive.backfill import Backfill
from ska_elements.archive.disk import Forecast, Space
from ska_elements.archive.recorder import Mode, Recorder
from ska_elements.archive.shares import Shares
from ska_elements.archive.spool import Spool
from ska_elements.archive.times import MICROSECONDS
from ska_elements.archive.writer import Writer
from ska_elements.devices.archiver.batches import Batches
from ska_elements.devices.archiver.sources import Sources
from ska_elements.devices.archiver.statistics import Statistics
from ska_elements.model import Health, HealthState
from ska_elements.model.beat import until_next
from ska_elements.model.health import worst
from ska_elements.runtime.subscribe.lag import MAX_LAG
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker


@dataclass(frozen=True, slots=True)
class Service:
    """Its jobs run on the worker, behind the events that came before the time they are given."""

    worker: Worker
    subscriber: Subscriber
    recorder: Recorder
    spool: Spool
    writer: Writer
    batches: Batches
    sources: Sources
    statistics: Statistics
    forecast: Forecast
    """Of the spool's disk."""
    backfill: Backfill
    shares: Shares
    shown: dict[str, Any]

    def repeat(self, period: float, job: Callable[["Service", float], None]) -> None:
        """Run a job now and at each period, until the subscriber is closed."""

        def run(now: float) -> None:
            self.worker.later(until_next(period), self.repeat, period, job)
            job(self, now)

        self.subscriber.soon(run, time.time())

    def keeps_up(self) -> bool:
        """Whether present events are reaching the database in time. From any thread."""
        writer = self.writer
        return not writer.problem and time.time() - writer.written / MICROSECONDS < MAX_LAG

    def health(self) -> Health:
        recorder, writer = self.recorder, self.writer
        doubts = [line for lines in self.sources.problems.values() for line in lines]
        if writer.problem:
            doubts.insert(0, f"events wait in the spool: {writer.problem}")
        elif (first := self.spool.first()) and (
            # The events were already late when they were spooled, and a reader sees the sum.
            time.time() - first / MICROSECONDS + self.subscriber.timeliness.lag > MAX_LAG
        ):
            doubts.insert(0, f"events wait in the spool: the database is over {MAX_LAG:g} s behind")
        with contextlib.suppress(OSError):
            space = Space.of(self.spool.path.parent)
            if warning := self.forecast.warning(space, self.spool.size, time.monotonic()):
                doubts.append(warning)
        if writer.disk_warning and writer.disk_warning not in doubts:
            doubts.append(writer.disk_warning)
        if self.spool.damage:
            doubts.append(f"{self.spool.damage}; Init clears this")
        doubts += writer.troubles
        if writer.withheld:
            doubts.append("another Archiver stores some of these attributes; check every Shard")
        if self.shares.problem and not writer.problem:
            doubts.append(self.shares.problem)
        if self.sources.mode is not Mode.STARTED:
            doubts.append(f"archiving is {self.sources.mode.value}; Start resumes it")
        parts = [Health(HealthState.DEGRADED, (doubt,)) for doubt in doubts]
        for facility, problem in sorted(self.backfill.problems.copy().items()):
            # An element's trouble is its own to report, as with a lost source.
            parts.append(Health(HealthState.OK if facility else HealthState.DEGRADED, (problem,)))
        if recorder.problem:
            parts.append(
                Health(HealthState.FAILED, (f"events are being lost: {recorder.problem}",))
            )
        return worst(parts)
