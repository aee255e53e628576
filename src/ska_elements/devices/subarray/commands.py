"""The observing commands. Each class declares those that its obsState table has."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from ska_elements.model import State, Task
from ska_elements.observing.pool import MAX_RESOURCES
from ska_elements.parsing.documents import Document, patched, read_document
from ska_elements.parsing.names import device_name
from ska_elements.runtime.server.long_running import long_running

if TYPE_CHECKING:
    from ska_elements.devices.subarray.base import ObservingDevice

_DESCRIPTIONS = {
    "AssignResources": "Take devices from the master's pool: all of them, or none.",
    "ReleaseResources": "Give devices back to the pool.",
    "ReleaseAllResources": "Give every device back to the pool.",
    "Configure": "Replace the whole configuration.",
    "Reconfigure": "Change some fields, and leave the rest alone. A null removes a field.",
    "Scan": "Start taking data.",
    "Pause": "Suspend the scan.",
    "Continue": "Go on with a paused scan.",
    "EndScan": "Stop taking data, and stay configured.",
    "EndObservation": "Give up the configuration. A subarray keeps its resources.",
    "End": "Give up the configuration, and keep the resources.",
    "Abort": "Abort every other command at once, and stop the devices.",
    "Reset": "Return from ABORTED or FAULT to IDLE.",
    "ObsReset": "Return from ABORTED or FAULT to IDLE, or to EMPTY without resources.",
    "Restart": "Return from ABORTED or FAULT to EMPTY, and give every device back to the pool.",
    "Abandon": "Give up stopping devices that are gone for good, so that a reset can succeed.",
}


def observing_command(name: str, **options: Any) -> Callable[..., Any]:
    """Make a long-running command that is checked, begun and done by the device's Observation."""

    def work(device: "ObservingDevice", task: Task, *argument: Any) -> str | None:
        return device._host.observation.carry_out(task, *argument)

    work.__name__, work.__doc__ = name, _DESCRIPTIONS[name]
    return long_running(
        check=lambda device, *argument: device._host.observation.check(name, *argument),
        begin=lambda device, *argument: device._host.observation.begin(name),
        urgent=name == "Abort",
        **options,
    )(work)


def json_command(name: str, **options: Any) -> Callable[..., Any]:
    """Make Configure, Reconfigure or Scan."""
    event = "Scan" if name == "Scan" else "Configure"

    def parse(device: "ObservingDevice", text: str) -> Document:
        document = read_document(text)
        if host := device._started_host:  # A device that has not started refuses everything.
            is_patch = name == "Reconfigure"
            host.validate(event, patched(device.configuration, document) if is_patch else document)
        return document

    doc = f"JSON; see {event.lower()}Schema."
    return observing_command(name, dtype_in=str, doc_in=doc, parse=parse, **options)


def names_command(name: str, **options: Any) -> Callable[..., Any]:
    """Make a command that takes a list of devices."""
    options.setdefault("parse", lambda device, texts: device_names(texts))
    return observing_command(name, dtype_in=(str,), doc_in="Device names.", **options)


def abandon_command() -> Callable[..., Any]:
    """Make Abandon, which works out of service too."""

    def parse(device: object, texts: Sequence[str]) -> tuple[str, ...]:
        if not texts:
            raise ValueError("name the devices to give up; devicesToStop lists them")
        return device_names(texts)

    return names_command("Abandon", parse=parse, allowed_in=set(State) - {State.FAULT, State.INIT})


def device_names(texts: Sequence[str]) -> tuple[str, ...]:
    """Read the devices that a command is given."""
    if not texts:
        raise ValueError("name at least one device")
    if len(texts) > MAX_RESOURCES:
        raise ValueError(f"a subarray can have at most {MAX_RESOURCES} resources")
    return tuple(dict.fromkeys(device_name(text.strip()) for text in texts))
