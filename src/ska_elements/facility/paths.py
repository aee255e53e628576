"""A facility's files and folders, for servers that run where the facility file is not."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ska_elements.facility.check import declared_by
from ska_elements.facility.description import Facility, Property
from ska_elements.model import ElementError
from ska_elements.parsing import values
from ska_elements.parsing.templates import is_template
from ska_elements.runtime.server.settings import Setting

STATE_DIRECTORY = "StateDirectory"


def default_state(file: Path, facility: Facility) -> Path:
    """Name the state folder beside a file. Each facility that a template makes has its own."""
    if is_template(file):
        return file.resolve().with_name(f"{facility.name.lower()}.state")
    return file.resolve().with_suffix(".state")


def with_state_directory(facility: Facility, state: Path, db: Any = None) -> Facility:
    """Give a folder under `state` to each device that has none in the file, or in `db`."""
    if max(str(state)) > "\xff":
        raise ElementError("BadFolder", f"Tango stores only Latin-1, so it cannot store {state}")
    devices = list(facility.devices)
    for index, device in enumerate(devices):
        takes_one = STATE_DIRECTORY in (declared_by(device.own_class) or ())
        if takes_one and not facility.given(device, STATE_DIRECTORY):
            # Starting from elsewhere must not part a device from the acknowledgements it stored.
            stored = _stored(db, device.name.text, device.tango_class.text) if db else []
            folder = stored or [str(state / "devices")]
            devices[index] = device.with_property(STATE_DIRECTORY, *folder)
    return replace(facility, devices=tuple(devices))


def _stored(db: Any, device: str, tango_class: str) -> list[str]:
    own = list(db.get_device_property(device, STATE_DIRECTORY)[STATE_DIRECTORY])
    return own or list(db.get_class_property(tango_class, STATE_DIRECTORY)[STATE_DIRECTORY])


def with_paths(facility: Facility, move: Callable[[Path, str], Path]) -> Facility:
    """Change every path in a property. `move` gets the path and the property's name."""

    def moved(tango_class: str, properties: tuple[Property, ...]) -> tuple[Property, ...]:
        paths = {
            ("", name.lower()): name
            for name, declared in (declared_by(tango_class) or {}).items()
            if isinstance(declared, Setting) and declared.parse is values.path
        }
        return tuple(
            _moved(each, paths[each.key], move) if each.key in paths else each
            for each in properties
        )

    devices = (
        replace(device, properties=moved(device.own_class, device.properties))
        for device in facility.devices
    )
    classes = {name: moved(name, properties) for name, properties in facility.classes.items()}
    return replace(facility, devices=tuple(devices), classes=classes)


def _moved(given: Property, name: str, move: Callable[[Path, str], Path]) -> Property:
    lines = (
        replace(value, text=str(move(Path(value.text), name))) if value.text.strip() else value
        for value in given.values
    )
    return replace(given, values=tuple(lines))


def with_folder(facility: Facility, file: Path, folder: Path) -> Facility:
    """Make the paths that lead from a facility file's folder lead from another."""
    home = file.absolute().parent
    return with_paths(
        facility, lambda p, _: folder / p.relative_to(home) if p.is_relative_to(home) else p
    )
