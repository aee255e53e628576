"""Every device's three logging levels, and its stored log."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ska_elements.devices.element.display import ElementDisplay
from ska_elements.logs.files import COUNT, LogFiles
from ska_elements.logs.record import FACTORY_LEVELS, LoggingLevel, Target, parse_level
from ska_elements.logs.syslog import Server
from ska_elements.model import DataType, ElementError
from ska_elements.parsing import values
from ska_elements.runtime.logging import queues
from ska_elements.runtime.logging.log import DeviceLog
from ska_elements.runtime.monitor import released
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.server import access
from ska_elements.runtime.server.settings import Setting, optional_setting


def _level(target: Target, destination: str) -> published:
    def write(device: "ElementLogging", value: int) -> None:
        level = LoggingLevel(value)
        device._logs.choose(target, level)
        device.log.info("%s set %s to %s", access.caller(device), target.attribute, level.name)

    label = f"{target.value.title()} logging level"
    return published(
        LoggingLevel, label, f"How much goes to {destination}.", write=write, expert=True
    )


def _default(target: Target) -> Setting[LoggingLevel | None]:
    fallback = f"Unset, it is the Logger's, or else {FACTORY_LEVELS[target].name}."
    return optional_setting(parse_level, f"The {target.attribute} after a start. {fallback}")


class ElementLogging(ElementDisplay):
    """The part of ElementDevice that sends `log` to its targets and keeps files."""

    StateDirectory = optional_setting(values.path, "The folder in which the device keeps files.")
    ElementLoggingLevelDefault = _default(Target.ELEMENT)
    CentralLoggingLevelDefault = _default(Target.CENTRAL)
    StorageLoggingLevelDefault = _default(Target.STORAGE)
    StorageLoggingTarget = optional_setting(
        Server.parse,
        "A syslog server: udp://HOST:PORT or tcp://HOST:PORT. Unset, it is the Logger's, "
        "or else the log is kept in files.",
    )

    elementLoggingLevel = _level(Target.ELEMENT, "the element's Logger")
    centralLoggingLevel = _level(Target.CENTRAL, "the telescope's Logger")
    storageLoggingLevel = _level(Target.STORAGE, "syslog, or the log files")
    droppedLogRecords = published(
        DataType.INT64,
        "Dropped log records",
        "Log records that a target will never get, because it fell too far behind.",
        unit="records",
        expert=True,
    )

    def state_path(self, suffix: str) -> Path:
        """A name for a file of this device's own, in StateDirectory or else the user's."""
        default = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state") / "ska-elements"
        folder = self._readable("StateDirectory") or Path(os.path.expanduser(default))
        return folder / f"{self.get_name().lower().replace('/', '@')}.{suffix}"

    @command(
        dtype_in="DevShort",
        dtype_out="DevVarCharArray",
        doc_in=f"From 0, the newest file, to {COUNT - 1}.",
        doc_out="One RFC 5424 message on each line. Empty if there is no such file yet.",
    )
    @query
    def GetLogFile(self, age: int) -> Any:
        files, server = self._logs.files, self._logs.syslog
        with released(self):
            queues.to_files(files).flush(1)
            try:
                data = files.read(age)
            except OSError as error:
                raise ElementError("NoLogFile", f"{files.path(age)}: {error.strerror}") from None
        if server and not data and not age:
            raise ElementError("NoLogFile", f"this device's log is stored by {server}")
        return np.frombuffer(data, np.uint8)

    def _open_log(self, stack: ExitStack) -> None:
        """Begin to log, once the properties have been fetched."""
        self._logs = DeviceLog(self, LogFiles(self.state_path("log")), self._show_log)
        stack.callback(self._logs.end)
        own = {target: self._readable(target.default_property) for target in Target}
        levels = {target: level for target, level in own.items() if level is not None}
        self._logs.configure(levels, self._readable("StorageLoggingTarget"))

    def _readable(self, name: str) -> Any:
        # A bad property gives FAULT, and that has to be logged somewhere.
        with suppress(ValueError):
            return getattr(self, name)
        return None

    def _show_log(self) -> None:
        for target, level in self._logs.levels.items():
            self.publish(target.attribute, level)
        self.publish("droppedLogRecords", self._logs.dropped)
