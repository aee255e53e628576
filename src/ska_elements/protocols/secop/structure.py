"""Reads a node's structure report. What cannot be understood costs only itself."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from ska_elements.model import DataType, Description, Operation, Point
from ska_elements.protocols.secop import datainfo
from ska_elements.protocols.secop.codec import excerpt
from ska_elements.protocols.secop.datainfo import Info, text
from ska_elements.protocols.secop.datatypes import Enum, Kind, Record, StatusCode
from ska_elements.protocols.secop.views import (
    View,
    argument,
    argument_kind,
    uncertainty_view,
    views,
)

MAX_POINTS = 50_000
"""The most points and operations of one node."""

DEFAULT_TIMEOUT = 10.0

IDENTITY = (
    Point("identification", DataType.STRING, "The node's reply to *IDN?, with its SECoP version."),
    Point("equipment_id", DataType.STRING, "The identifier of the node's equipment."),
    Point("firmware", DataType.STRING, "The node's software and its version."),
)


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    """`module:parameter`."""
    kind: Kind
    views: tuple[View, ...]
    constant: Any = None
    """Its value, if the description gives it. SECoP has no null value."""


@dataclass(frozen=True, slots=True)
class Command:
    operation: Operation
    argument: Kind | None
    result: Kind | None


@dataclass(slots=True)
class Structure:
    """What a node consists of."""

    equipment_id: str = ""
    firmware: str = ""
    timeout: float = DEFAULT_TIMEOUT
    """Seconds within which the node promises to reply."""
    modules: list[str] = field(default_factory=list)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    commands: dict[str, Command] = field(default_factory=dict)
    views: dict[str, tuple[Parameter, View]] = field(default_factory=dict)
    """By the name of the point."""
    dropped: dict[str, str] = field(default_factory=dict)
    """Why each module or accessible that was left out could not be understood."""

    def uncertainty(self, name: str) -> View | None:
        """The point that would show a parameter's uncertainty, if it can have one."""
        view = uncertainty_view(name, self.parameters[name].kind)
        return view if view and view.point.name not in self.views else None

    def description(self, uncertainties: Iterable[View] = ()) -> Description:
        shown = (*(view for _, view in self.views.values()), *uncertainties)
        points = tuple(view.point for view in shown)
        return Description(IDENTITY + points, tuple(c.operation for c in self.commands.values()))


def parse(report: Any) -> Structure:
    """Raise ValueError only if the report as a whole is useless."""
    if not isinstance(report, dict) or not isinstance(report.get("modules"), dict):
        raise ValueError("it has no modules")
    timeout = max(datainfo.number(report, "timeout") or 0, 0) or DEFAULT_TIMEOUT
    node = Structure(text(report, "equipment_id"), text(report, "firmware"), timeout)
    for module, content in report["modules"].items():
        accessibles = content.get("accessibles") if isinstance(content, dict) else None
        if not datainfo.is_name(module):
            node.dropped[excerpt(module)] = "its name cannot be sent"
        elif not isinstance(accessibles, dict):
            node.dropped[module] = "it has no accessibles"
        else:
            _add_module(node, module, accessibles)
    return node


def _add_module(node: Structure, module: str, accessibles: Info) -> None:
    node.modules.append(module)
    main_unit = _main_unit(_object(accessibles, "value"))
    for short in accessibles:
        if not datainfo.is_name(short):
            node.dropped[f"{module}:{excerpt(short)}"] = "its name cannot be sent"
            continue
        name, properties = f"{module}:{short}", _object(accessibles, short)
        try:
            if _object(properties, "datainfo").get("type") == "command":
                node.commands[name] = _command(name, properties, main_unit)
            else:
                _add_parameter(node, _parameter(name, properties, main_unit))
        except ValueError as error:
            node.dropped[name] = str(error)
        if len(node.views) + len(node.commands) > MAX_POINTS:
            raise ValueError(f"it makes more than {MAX_POINTS} attributes and commands")


def _main_unit(value: Info) -> str:
    info = _object(value, "datainfo")
    item = _object(info, "members")
    return (text(item, "unit") or text(info, "unit") or text(value, "unit")).replace("$", "")


def _add_parameter(node: Structure, parameter: Parameter) -> None:
    named = {view.point.name: (parameter, view) for view in parameter.views}
    # Only names with a dot in them, which the specification forbids, can clash.
    if len(named) < len(parameter.views) or any(name in node.views for name in named):
        raise ValueError("its name or a member's is already taken")
    node.parameters[parameter.name] = parameter
    node.views.update(named)


def _parameter(name: str, properties: Info, main_unit: str) -> Parameter:
    kind = datainfo.parse(datainfo.with_display(properties.get("datainfo"), properties), main_unit)
    if name.endswith(":status") and isinstance(kind, Record):
        code = kind.members.get(0)
        if isinstance(code, Enum):
            kind = replace(kind, members={**kind.members, 0: StatusCode(code.members)})
    constant = properties.get("constant")
    writable = constant is None and properties.get("readonly") is False
    shown = views(name, kind, text(properties, "description"), writable)
    return Parameter(name, kind, tuple(islice(shown, MAX_POINTS + 1)), constant)


def _command(name: str, properties: Info, main_unit: str) -> Command:
    takes, gives = (
        None if info is None else argument_kind(datainfo.parse(info, main_unit))
        for info in map(properties["datainfo"].get, ("argument", "result"))
    )
    operation = Operation(
        name,
        text(properties, "description"),
        argument(takes) if takes else None,
        argument(gives) if gives else None,
    )
    return Command(operation, takes, gives)


def _object(parent: Info, key: str) -> Info:
    value = parent.get(key)
    return value if isinstance(value, dict) else {}
