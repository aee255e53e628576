"""The interface of a class or of a running device, as rows for a document."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import tango

from ska_elements.facility.database import proxy
from ska_elements.facility.properties import declared_properties, is_required
from ska_elements.runtime.datatypes import argument_type
from ska_elements.runtime.server.settings import Setting

_LIMITS = ("min_value", "max_value", "min_warning", "max_warning", "min_alarm", "max_alarm")
_TANGOS_BLANKS = (
    *("No description", "Not specified", "Uninitialised", "No unit", "No default value"),
    *("No input parameter (DevVoid)", "No output parameter (DevVoid)", "none"),
)
_ACCESS = {"READ": "read", "READ_WITH_WRITE": "read", "WRITE": "write"}


class AttributeRow(NamedTuple):
    name: str
    type: str
    access: str
    unit: str
    description: str


class CommandRow(NamedTuple):
    name: str
    argument: str
    result: str
    description: str


class PropertyRow(NamedTuple):
    name: str
    default: str
    description: str


@dataclass(frozen=True, slots=True)
class Interface:
    title: str
    about: Sequence[str]
    attributes: Sequence[AttributeRow]
    commands: Sequence[CommandRow]
    properties: Sequence[PropertyRow]


def of_class(device_class: type[Any]) -> Interface:
    """List what a class declares. Its devices may add to it as they run."""
    declared = device_class.TangoClassClass
    bases = [c.__name__ for c in device_class.__mro__[1:] if hasattr(c, "TangoClassName")]
    about = [
        *inspect.cleandoc(device_class.__doc__ or "").split("\n\n"),
        f"Inherits from {', '.join(bases) or 'Device'}. Like every Tango device, it also has"
        " State, Status and Init. What a device adds from its configuration or its instrument is"
        " not listed.",
    ]
    attributes = (
        _attribute(
            (a.attr_name, a.attr_type, a.attr_write, a.attr_format, a.dim_x, a.dim_y),
            {
                key: getattr(a.att_prop, key, "")
                for key in ("label", "description", "unit", *_LIMITS)
            },
            getattr(a.att_prop, "enum_labels", "").split(","),
            is_memorized=a.memorized,
        )
        for a in declared.attr_list.values()
    )
    commands = [
        _command(name, given, result, _summary(device_class, name))
        for name, (given, result, *_) in declared.cmd_list.items()
    ]
    for fixed in getattr(device_class, "operations", ()):
        given, result = (
            (argument_type(each), each.description if each else "")
            for each in (fixed.argument, fixed.result)
        )
        commands.append(_command(fixed.name, given, result, fixed.description))
    properties = (_property(*item) for item in declared_properties(device_class).items())
    rows = _by_name(attributes), _by_name(commands), _by_name(properties)
    return Interface(device_class.__name__, about, *rows)


def of_device(db: Any, name: str) -> Interface:
    """Ask a device what it has now. The values of its properties are no part of that."""
    device = proxy(db, name)
    info = device.info()
    attributes = (
        _attribute(
            (a.name, a.data_type, a.writable, a.data_format, a.max_dim_x, a.max_dim_y),
            {key: getattr(a, key) for key in ("label", "description", "unit", *_LIMITS[:2])}
            | {key: getattr(a.alarms, key) for key in _LIMITS[2:]},
            list(a.enum_labels),
            is_memorized=a.memorized.name.startswith("MEMORIZED"),
        )
        for a in device.attribute_list_query_ex()
    )
    commands = (
        _command(c.cmd_name, (c.in_type, c.in_type_desc), (c.out_type, c.out_type_desc), "")
        for c in device.command_list_query()
    )
    admin = proxy(db, f"dserver/{info.server_id}" if db else device.adm_name())
    wizard = list(admin.command_inout("QueryWizardDevProperty", info.dev_class))
    properties = (
        PropertyRow(wizard[at], _text(wizard[at + 2]), _text(wizard[at + 1]))
        for at in range(0, len(wizard), 3)
    )
    about = [f"A device of the class {info.dev_class}, in the server {info.server_id}."]
    about += [_text(device.description())] if device.description() != "A TANGO device" else []
    rows = _by_name(attributes), _by_name(commands), _by_name(properties)
    return Interface(name, about, *rows)


def _by_name(rows: Iterable[Any]) -> list[Any]:
    return sorted(rows, key=lambda row: row.name.lower())


def _text(text: str) -> str:
    return "" if text in _TANGOS_BLANKS else text


def _attribute(
    form: tuple[Any, ...], texts: dict[str, str], labels: list[str], *, is_memorized: bool
) -> AttributeRow:
    name, kind, access, data_format, width, height = form
    sizes = (height, width)[2 - int(data_format) :]
    notes = [_text(texts["description"])]
    if _text(texts["label"]) not in ("", name):
        notes.append(f'Label "{texts["label"]}".')
    if any(labels):
        notes.append(f"Values: {', '.join(f'{n} {label}' for n, label in enumerate(labels))}.")
    if limits := [f"{key.replace('_', ' ')} {texts[key]}" for key in _LIMITS if _text(texts[key])]:
        notes.append(f"Limits: {', '.join(limits)}.")
    return AttributeRow(
        name,
        tango.CmdArgType(kind).name + (f", up to {' × '.join(map(str, sizes))}" if sizes else ""),
        _ACCESS.get(access.name, "read, write") + (", memorized" if is_memorized else ""),
        _text(texts["unit"]),
        " ".join(filter(None, notes)),
    )


def _command(name: str, given: Sequence[Any], result: Sequence[Any], summary: str) -> CommandRow:
    # Tango has no place for what a command does, so that is often said of a void argument.
    notes, cells = [summary], []
    for kind, text in (given, result):
        words = " ".join(_text(text).split()).removeprefix(summary).strip()
        if (type_name := tango.CmdArgType(kind).name) == "DevVoid":
            notes.append(words)
            cells.append("")
        else:
            cells.append(f"{type_name}: {words}" if words else type_name)
    return CommandRow(name, cells[0], cells[1], " ".join(filter(None, notes)))


def _summary(device_class: type[Any], command: str) -> str:
    text = getattr(getattr(device_class, command, None), "__doc__", None) or ""
    # PyTango writes a docstring of Sphinx fields for a command that has none.
    first = inspect.cleandoc(text).partition("\n\n")[0]
    return "" if first.startswith((f"'{command}' TANGO command", ":")) else " ".join(first.split())


def _property(name: str, declared: Any) -> PropertyRow:
    default = declared.default if isinstance(declared, Setting) else declared.default_value
    lines = default if isinstance(default, list | tuple) else [] if default is None else [default]
    many = " Takes several lines." if getattr(declared, "many", False) else ""
    shown = "(required)" if is_required(declared) else ", ".join(map(str, lines))
    return PropertyRow(name, shown, f"{declared.doc or ''}{many}".strip())
