"""The path from a sensor's line on the wire to its reading, and on to health."""

import asyncio
import time
from collections.abc import Iterable, Sequence

from ska_elements.model import Health, Reading
from ska_elements.model.health import worst
from ska_elements.protocols.client import Sink
from ska_elements.protocols.clock_meter import ClockMeter
from ska_elements.protocols.confirmation import polling_remark
from ska_elements.protocols.katcp.codec import excerpt, text
from ska_elements.protocols.katcp.dialect import LATEST_SECONDS
from ska_elements.protocols.katcp.health import Faults, drives_health, judge
from ska_elements.protocols.katcp.sensors import QUALITIES, VALUELESS, Sensor, says_same

# Reading's own constructor is a Python function, and takes twice as long.
_new = tuple.__new__


class Mirror:
    """Decodes the values of the followed sensors, and reports them to a sink."""

    def __init__(self, sink: Sink) -> None:
        self.ticks = 1
        self.sensors: dict[bytes, Sensor] = {}
        self.listed: frozenset[bytes] | None = None
        """Every name that the instrument has listed, followed or not."""
        self._sink = sink
        self._to_reread: set[bytes] = set()
        self._reread_is_due = asyncio.Event()
        self._update = sink.update
        self._faults = Faults()
        self._remark = Health()
        self.clock = ClockMeter()

    def follow(self, sensors: Iterable[Sensor]) -> None:
        """Replace the set of sensors."""
        self.sensors = {sensor.wire_name: sensor for sensor in sensors}
        for sensor in self.sensors.values():
            sensor.drives_health = drives_health(sensor.point.name)

    def forget_faults(self) -> None:
        """Stop counting sensors that are gone against the instrument's health."""
        self._faults.keep_only(self.sensors)
        self.show_silent()

    def show_silent(self) -> None:
        """Name, beside the health, the sensors that are polled for want of updates."""
        names = [sensor.point.name for sensor in self.sensors.values() if sensor.is_silent]
        self._remark = polling_remark(names)
        self._show_health()

    def take(self, stamp: bytes, name: bytes, status: bytes, value: bytes) -> None:
        """Report a sampled value. This runs for every update, so the usual case is inline."""
        sensor = self.sensors.get(name)
        if sensor is None:
            if self.listed is not None and name not in self.listed:
                self._sink.bad_input(f"a value for {excerpt(name)}, which is not a listed sensor")
            return
        try:
            at = float(stamp) / self.ticks
            if not 0 < at < LATEST_SECONDS:
                raise ValueError(stamp)
            reading = _new(Reading, (sensor.decode(value), at, QUALITIES[status], ""))
            self.clock.see(name, at)
        except (ValueError, KeyError):
            reading = self._decode(sensor, stamp, status, value)
        sensor.last = sensor.told = reading
        self._update(sensor.point.name, reading)
        if sensor.drives_health:
            self._judge(sensor, reading)

    def take_inform(self, arguments: Sequence[bytes], fetched: bool) -> None:
        """Report the values of a `#sensor-status`, or of a `#sensor-value` that was fetched."""
        if fetched and len(arguments) == 5 and arguments[1] == b"1":
            self._take_fetched(arguments[0], *arguments[2:])
            return
        count, remainder = divmod(len(arguments) - 2, 3)
        if count < 0 or remainder or arguments[1].lstrip(b"0") != (b"%d" % count).lstrip(b"0"):
            self._sink.bad_input(f"sensor values {excerpt(b' '.join(arguments))}: wrong count")
            if not fetched:
                self.invalidate_named(
                    arguments, "its last update had the wrong number of arguments"
                )
            return
        for start in range(2, len(arguments), 3):
            name, status, value = arguments[start : start + 3]
            (self._take_fetched if fetched else self.take)(arguments[0], name, status, value)

    def _take_fetched(self, stamp: bytes, name: bytes, status: bytes, value: bytes) -> None:
        if not (sensor := self.sensors.get(name)) or not sensor.awaited:
            return
        sensor.awaited, last = False, sensor.last if sensor.confirming else None
        try:  # Every quiet sensor is confirmed again and again, so the usual case is inline.
            is_same = (
                last and last.quality is QUALITIES[status] and last.value == sensor.decode(value)
            )
            if is_same and 0 < (at := float(stamp) / self.ticks) < LATEST_SECONDS:
                self.clock.see(name, at)
                return
        except (ValueError, KeyError):
            pass
        reading = self._decode(sensor, stamp, status, value)
        # Some servers stamp each read anew, which would be an event for every sensor.
        if not (last and says_same(last, reading)):
            self._report(sensor, reading)

    def invalidate_named(self, words: Sequence[bytes], reason: str) -> None:
        """Invalidate every sensor that a damaged line names, since it may have changed."""
        for word in self.sensors.keys() & words:
            self.invalidate(self.sensors[word], reason)
            self._to_reread.add(word)
            self._reread_is_due.set()

    async def next_to_reread(self) -> list[Sensor]:
        """Wait for sensors that lost an update, whose next update may never come."""
        await self._reread_is_due.wait()
        self._reread_is_due.clear()
        names, self._to_reread = self._to_reread, set()
        return [self.sensors[name] for name in names if name in self.sensors]

    def invalidate(self, sensor: Sensor, reason: str) -> None:
        """Say that a sensor's value is not known."""
        if not sensor.last or sensor.last.reason != reason:
            self._report(sensor, Reading.invalid(reason))

    def _report(self, sensor: Sensor, reading: Reading) -> None:
        if reading != sensor.last and self.sensors.get(sensor.wire_name) is sensor:
            sensor.last = reading
            self._update(sensor.point.name, reading)
            if sensor.drives_health:
                self._judge(sensor, reading)

    def _decode(self, sensor: Sensor, stamp: bytes, status: bytes, value: bytes) -> Reading:
        theirs, status = self._time(sensor, stamp), status.lower()
        at = theirs or time.time()
        if theirs and status in QUALITIES:
            self.clock.see(sensor.wire_name, theirs)
        if status in VALUELESS:
            return Reading.invalid(f"the instrument reports {text(status)}", at)
        if status not in QUALITIES:
            reason = f"{excerpt(status)} is not a sensor status"
        else:
            try:
                return Reading(sensor.decode(value), at, QUALITIES[status])
            except (ValueError, KeyError):
                reason = f"{excerpt(value)} is not a value of this {text(sensor.kind)} sensor"
        self._sink.bad_input(f"{sensor.point.name}: {reason}")
        return Reading.invalid(reason, at)

    def _time(self, sensor: Sensor, stamp: bytes) -> float | None:
        try:
            ticks = float(stamp)
        except ValueError:
            ticks = -1
        for seconds in (ticks / self.ticks, ticks / 1000):
            if 0 < seconds < LATEST_SECONDS:
                return seconds
        if ticks != 0:  # Zero is how an instrument says that its clock is not set.
            self._sink.bad_input(f"{sensor.point.name}: {excerpt(stamp)} is not a timestamp")
        return None

    def _judge(self, sensor: Sensor, reading: Reading) -> None:
        self._faults.set(sensor.wire_name, judge(sensor.point, reading))
        self._show_health()

    def _show_health(self) -> None:
        self._sink.condition(worst([self._faults.health(), self._remark]))
