"""Connects a device's log to its logging properties and attributes."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ska_elements.logs.files import LogFiles
from ska_elements.logs.record import FACTORY_LEVELS, LoggingLevel, Target, parse_level
from ska_elements.logs.ska import MAX_TARGETS, LineTarget
from ska_elements.model import ElementError
from ska_elements.runtime.logging import queues
from ska_elements.runtime.logging.log import DeviceLog
from ska_elements.runtime.server.settings import Setting, optional_setting

if TYPE_CHECKING:
    from ska_elements.devices.element.device import ElementDevice


def default_level(target: Target) -> Setting[LoggingLevel | None]:
    """Declare the property that gives one of the three levels after a start."""
    fallback = f"Unset, it is the Logger's, or else {FACTORY_LEVELS[target].name}."
    return optional_setting(parse_level, f"The {target.attribute} after a start. {fallback}")


def if_readable(device: object, name: str) -> Any:
    """A property's value, or None if it is wrong. That gives FAULT, which has to be logged."""
    with suppress(ValueError):
        return getattr(device, name)
    return None


class Logging(DeviceLog):
    """A device's log from one Init to the next. Make it once the properties have been fetched."""

    def __init__(self, device: "ElementDevice") -> None:
        self._device = device
        super().__init__(device, LogFiles(device.state_path("log")), self._show)

    def open(self) -> None:
        """Take up the guidelines' three levels. This never fails."""
        own = {target: if_readable(self._device, target.default_property) for target in Target}
        levels = {target: level for target, level in own.items() if level is not None}
        self.configure(levels, if_readable(self._device, "StorageLoggingTarget"))

    def take_ska_defaults(self) -> None:
        """Take up the properties for SKA's line, or raise ValueError."""
        if (level := self._device.LoggingLevelDefault) is not None:
            self._set_line_level(level)
        try:
            self._set_line_targets(self._device.LoggingTargetsDefault)
        except ValueError as error:
            raise ValueError(f"property LoggingTargetsDefault: {error}") from None

    def set_points(self) -> dict[str, Any]:
        """The present values of the writable attributes."""
        return {target.attribute: level for target, level in self.levels.items()} | {
            "loggingLevel": self.line_level,
            "loggingTargets": [target.text for target in self.line_targets],
        }

    def write_level(self, target: Target | None, value: int) -> None:
        """Carry out a write to one of the three levels, or with no target to loggingLevel."""
        level = LoggingLevel(value)
        if target:
            self.choose(target, level)
        else:
            self._set_line_level(level)
        self._note(target.attribute if target else "loggingLevel", level.name)

    def write_targets(self, texts: Iterable[str] | None) -> None:
        """Carry out a write to loggingTargets."""
        self._set_line_targets([LineTarget.parse(text) for text in texts or () if text.strip()])
        self._note("loggingTargets", ", ".join(target.text for target in self.line_targets))

    def read_file(self, age: int) -> Any:
        """The bytes of one of the device's own log files."""
        with self._device.waiting():
            queues.to_files(self.files).flush(1)
            try:
                data = self.files.read(age)
            except OSError as error:
                text = f"{self.files.path(age)}: {error.strerror}"
                raise ElementError("NoLogFile", text) from None
        if self.syslog and not data and not age:
            raise ElementError("NoLogFile", f"this device's log is stored by {self.syslog}")
        return np.frombuffer(data, np.uint8)

    def _set_line_level(self, level: LoggingLevel) -> None:
        self.line_level = level
        # Tango's logger counts from OFF at 100. `tango.Level.get_value` is one level out.
        self._device.get_logger().set_level(100 * (level + 1))
        self._show()

    def _set_line_targets(self, targets: Iterable[LineTarget]) -> None:
        default = self._device.state_path("ska.log")
        placed = tuple(dict.fromkeys(target.placed(default) for target in targets))
        if len(placed) > MAX_TARGETS:
            raise ValueError(f"there can be at most {MAX_TARGETS} logging targets")
        self.line_targets = placed
        self._show()

    def _note(self, name: str, value: str) -> None:
        self._device.log.info("%s set %s to %s", self._device.caller(), name, value or "nothing")

    def _show(self) -> None:
        for name, value in self.set_points().items():
            self._device.publish(name, value)
        self._device.publish("droppedLogRecords", self.dropped)
