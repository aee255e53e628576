"""The client's side of a long-running command."""

import contextlib
import json
import time
from collections.abc import Callable
from typing import Any, Protocol

import tango

from ska_elements.model.tasks import Result, ResultCode
from ska_elements.runtime.database import explain

_STAGES = ("lrcQueue", "lrcExecuting", "lrcFinished")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.002, 0.1
_FORGOTTEN = Result(ResultCode.UNKNOWN, "the device has forgotten the command; outcome unknown")
_CODES = {"COMPLETED": ResultCode.OK, "ABORTED": ResultCode.ABORTED}


class Proxy(Protocol):
    """What is used of a DeviceProxy. PyTango itself ships no types."""

    def read_attribute(self, name: str, /) -> Any: ...


def wait_for_result(
    device: Proxy, reply: Any, timeout: float = 60, *, sleep: Callable[[float], None] = time.sleep
) -> Result:
    """Wait for the final result of the command that gave `reply`, or raise TimeoutError.

    The code is UNKNOWN if the device has forgotten the command, as it does when it restarts.
    """
    code, text = ResultCode(int(reply[0][0])), str(reply[1][0]) if len(reply[1]) else ""
    if code not in (ResultCode.STARTED, ResultCode.QUEUED):
        return Result(code, text)
    deadline, pause = time.monotonic() + timeout, _FIRST_PAUSE
    look = _look
    # Reading, unlike an event, cannot miss a result that came before the subscription.
    while True:
        try:
            if result := look(device, text):
                return result
            why = "is still to finish"
        except tango.DevFailed as error:
            if error.args[0].reason == "API_AttrNotFound":
                if look is _look:
                    look = _look_in_version_1
                    continue
                return Result(ResultCode.UNKNOWN, "the device does not report results")
            why = f"cannot be followed: {explain(error)}"
        if time.monotonic() >= deadline:
            raise TimeoutError(f"after {timeout:g} s, {text.rpartition('_')[2]} {why}")
        sleep(pause)
        pause = min(pause * 1.5, _LONGEST_PAUSE)


def _look(device: Proxy, command_id: str) -> Result | None:
    for stage in _STAGES:
        reading = device.read_attribute(stage)
        if reading.quality == tango.AttrQuality.ATTR_INVALID:
            return None  # It is in the middle of an Init.
        for line in reading.value or ():
            if command_id in line and (entry := json.loads(line))["uid"] == command_id:
                return _result(entry) if "status" in entry else None
    return _FORGOTTEN


def _look_in_version_1(device: Proxy, command_id: str) -> Result | None:
    """SKA's first protocol lists ids with their statuses, and keeps only the latest result."""
    words = device.read_attribute("longRunningCommandStatus").value or ()
    status = dict(zip(words[::2], words[1::2], strict=False)).get(command_id)
    if status in ("STAGING", "QUEUED", "IN_PROGRESS"):
        return None
    latest, text = device.read_attribute("longRunningCommandResult").value or ("", "")
    if latest == command_id:
        with contextlib.suppress(ValueError):
            text = json.loads(text)
        return _result({"status": status, "result": text})
    # An id begins with its time. COMPLETED goes with a result of FAILED too, so one that a later
    # command has replaced is not known.
    if status is None or (status == "COMPLETED" and latest > command_id):
        return _FORGOTTEN
    return _result({"status": status, "result": status})


def _result(entry: dict[str, Any]) -> Result:
    match entry.get("result"):
        case [int(code), message] if code in tuple(ResultCode):
            return Result(ResultCode(code), str(message))
        case other:
            return Result(_CODES.get(entry["status"], ResultCode.FAILED), json.dumps(other))
