"""ElementSubarray: a subarray with the interface of today's SKA software."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ClassVar

from ska_elements.devices.element.modes import ska_admin_mode
from ska_elements.devices.subarray.commands import (
    abandon_command,
    device_names,
    json_command,
    observing_command,
)
from ska_elements.devices.subarray.pooled import PooledDevice
from ska_elements.model import AlreadyDone, DataType, ElementError, State, Task
from ska_elements.model.ska import SkaObsMode, SkaObsState
from ska_elements.observing.table import EMPTY, IDLE, SKA
from ska_elements.parsing.documents import closed_object, read_document, validate
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.long_running import long_running

_ENVELOPE: dict[str, Any] = {
    "interface": {"type": "string", "description": "The URI of the caller's schema. Not checked."},
    "transaction_id": {"type": "string"},
    "subarray_id": {"type": ["string", "integer"]},
}
_RESOURCES = closed_object(
    {**_ENVELOPE, "resources": {"type": "array", "items": {"type": "string"}}}
) | {"required": ["resources"]}
_COMMANDED = {"Scan": "READY"}
"""commandedObsState, where it is not the state that the table gives."""

# SKA's devices refuse a repeat by its state. They never answer with the id of the first.
_ANY_TIME: dict[str, Any] = {"repeatable": True}
_WHEN_ON: dict[str, Any] = {"repeatable": True, "allowed_in": State.ON}


def _resources_command(name: str, **options: Any) -> Callable[..., Any]:
    def parse(device: object, text: str) -> tuple[str, ...]:
        validate(document := read_document(text), _RESOURCES)
        return device_names(document["resources"])

    doc = 'JSON: {"resources": ["a/b/c"]}.'
    return observing_command(name, dtype_in=str, doc_in=doc, parse=parse, **options)


def _state_command(name: str, goal: State, description: str) -> Callable[..., Any]:
    def check(device: "ElementSubarray") -> None:
        if device.model.operating.state is goal:
            raise AlreadyDone(f"Device is already in {goal.name} state.")
        if goal is not State.ON and (state := device._host.observation.state) not in (EMPTY, IDLE):
            text = f"{name} is not allowed in obsState {state}, only in EMPTY or IDLE"
            raise ElementError("NotAllowed", text)

    def work(device: "ElementSubarray", task: Task) -> None:
        with device.tasks.lock:
            task.check()
            device.set_state(goal)

    work.__name__, work.__doc__ = name, description
    return long_running(check=check, **_ANY_TIME)(work)


class ElementSubarray(PooledDevice):
    """A Subarray as today's SKA software knows it: eleven states, and JSON for the resources."""

    obs_table = SKA
    replies_as_ska = True
    usual_fields: ClassVar = {
        "Configure": _ENVELOPE,
        "Scan": {**_ENVELOPE, "scan_id": {"type": ["string", "integer"]}},
    }

    adminMode = ska_admin_mode()
    obsState = published(SkaObsState, "Observing state", "Where it is in an observation.")
    obsMode = published(SkaObsMode, "Observing mode", "The first of obsModes, or IDLE.")
    commandedObsState = published(
        SkaObsState, "Commanded observing state", "Where the latest command is to leave obsState."
    )
    commandedState = published(
        DataType.STRING, "Commanded state", "OFF, STANDBY or ON, as last commanded; at first None."
    )
    configurationDelayExpected = published(
        DataType.UINT16, "Expected delay", "How long Configure should take.", unit="s"
    )

    AssignResources = _resources_command("AssignResources", **_WHEN_ON)
    ReleaseResources = _resources_command("ReleaseResources", **_ANY_TIME)
    ReleaseAllResources = observing_command("ReleaseAllResources", **_ANY_TIME)
    Configure = json_command("Configure", **_WHEN_ON)
    Scan = json_command("Scan", **_WHEN_ON)
    EndScan = observing_command("EndScan", **_ANY_TIME)
    End = observing_command("End", **_ANY_TIME)
    Abort = observing_command("Abort", **_ANY_TIME)
    ObsReset = observing_command("ObsReset", **_ANY_TIME)
    Restart = observing_command("Restart", **_ANY_TIME)
    Abandon = abandon_command()
    On = _state_command("On", State.ON, "Allow observing. No other device is switched.")
    Standby = _state_command("Standby", State.STANDBY, "Allow no observing until On.")
    Off = _state_command("Off", State.OFF, "Allow no observing until On.")

    @long_running(allowed_in=(State.ON, State.STANDBY, State.OFF, State.FAULT), **_ANY_TIME)
    def Reset(self, task: Task) -> None:
        """Concerns State, not obsState; see ObsReset. State FAULT needs its cause mended."""
        if faults := list(self.model.faults.values()):
            raise ElementError("Failed", f"{'; '.join(faults)}; correct that, and then Init")

    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        self.publish("commandedState", "None")
        self.publish("commandedObsState", SkaObsState.EMPTY)

    def _command_started(self, name: str) -> None:
        if name in ("On", "Standby", "Off"):
            self.publish("commandedState", name.upper())
        elif name == "Reset":
            state = State.ON if self.model.faults else self.model.operating.state
            self.publish("commandedState", state.name)
        elif (row := SKA.rows.get(name)) and row.ends_in:
            is_empty = name == "ObsReset" and not self.resources
            goal = EMPTY if is_empty else _COMMANDED.get(name, row.ends_in)
            self.publish("commandedObsState", SkaObsState[goal])
