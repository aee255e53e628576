"""The public interface, one fact a line. `python -m tests.interface` adds to interface.txt.

Each fact stands alone, so that whatever leaves callers working only adds lines.
"""

import dataclasses
import enum
import importlib
import inspect
import re
from importlib.metadata import distribution
from pathlib import Path
from unittest.mock import Mock

import click
import tango
import yaml

from ska_elements.cli import main
from ska_elements.console.pages import PAGES
from ska_elements.console.server import _Console
from ska_elements.devices import Bridge, ElementDevice
from ska_elements.facility.interface import of_class
from ska_elements.facility.properties import declared_properties
from ska_elements.model import Task
from ska_elements.model.tasks import Result
from ska_elements.runtime.publish.signal import Signal
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.testing import RunningFacility, Simulator
from tests.harness import ROOT

PINS = Path(__file__).with_suffix(".txt")
MODULES = ("archive", "devices", "model", "protocols", "protocols.delayline", "testing")

_OBSERVING = (
    "configure scan pause resume end_scan end_observation abort reset fault"
    " configure_fields scan_fields configuration remote"
)
MEMBERS = {
    "ElementDevice": "start activate publish set_state set_health waiting log signals subscriber"
    " remote",
    "Bridge": "client simulated_client call_instrument write_instrument read_instrument",
    "ElementMaster": "switch remote",
    "Subarray": f"{_OBSERVING} resources",
    "Capability": _OBSERVING,
    "Task": "id check progress sleep wait",
    "Remote": "call write read admin_mode device_property",
    "Subscriber": "watch",
    "Signal": "invalidate",
    "published": "",
}
"""Of a Tango class or of these, only the members named here are public."""

_HEAD = """\
# What a release promises. `python -m tests.interface` adds lines.
# To take a line out is to break someone's program.
"""


def pinned():
    return {line for line in PINS.read_text().splitlines() if line and not line.startswith("#")}


def offered():
    return {*_python(), *_commands(main, "ska-elements"), *_console(), *_tango(), *_chart()}


def _python():
    for name in MODULES:
        module = importlib.import_module(f"ska_elements.{name}")
        for member in module.__all__:
            yield from _object(f"python {name}.{member}", getattr(module, member))
    yield from _object("python devices.ElementMaster.remote", Remote)
    yield from _object("python devices.ElementDevice.subscriber()", Subscriber)
    yield from _object("python devices.ElementDevice.signals[name]", Signal)
    yield from _object("python devices.wait_for_result()", Result)


def _object(name, thing):
    if not inspect.isclass(thing):
        yield from _signature(name, thing)
    elif issubclass(thing, enum.Enum):
        yield from (f"{name}.{label} = {m.value}" for label, m in thing.__members__.items())
    else:
        is_device = issubclass(thing, ElementDevice)
        bases = [base for base in (ElementDevice, Bridge, Exception) if base in thing.__mro__[1:]]
        yield from (f"{name} is a subclass of {base.__name__}" for base in bases)
        is_built_by_users = not is_device and thing not in (
            Task,
            Remote,
            Signal,
            Subscriber,
            RunningFacility,
            Simulator,
        )
        if is_built_by_users and _is_ours(thing):
            yield from _signature(name, thing)
        is_listed = is_device or thing.__name__ in MEMBERS
        for member in MEMBERS.get(thing.__name__, "").split() if is_listed else _members(thing):
            found = getattr(thing, member, None)
            if inspect.isroutine(found) and callable(found):
                yield from _signature(f"{name}.{member}", found)
            elif hasattr(thing, member) or member in _assigned(thing):
                yield f"{name}.{member}"


def _is_ours(kind):
    made_here = "__init__" in vars(kind) and not getattr(kind, "_is_protocol", False)
    return made_here or dataclasses.is_dataclass(kind) or issubclass(kind, tuple)


def _members(kind):
    names = {*vars(kind), *getattr(kind, "__annotations__", ()), *_assigned(kind)}
    return [name for name in names if not name.startswith("_")]


def _assigned(kind):
    """List what instances get in a method, or as a field."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("ska_elements")]
    source = "".join(map(inspect.getsource, ours))
    fields = {name for base in ours for name in inspect.get_annotations(base)}
    return fields | {*re.findall(r"self\.(\w+)(?=(?:: [^=\n]+|(?:, self\.\w+)*) = )", source)}


def _signature(name, function):
    """One line has all that is required, so that a new requirement is a change."""
    signature = inspect.signature(function)
    parameters = [each for each in signature.parameters.values() if each.name != "self"]
    required = []
    for place, each in enumerate(parameters, 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name} takes {'*' if each.kind is each.VAR_POSITIONAL else '**'}{each.name}"
        elif each.default is each.empty:
            required.append(each.name + "=" * (each.kind is each.KEYWORD_ONLY))
        else:
            how = "by name" if each.kind is each.KEYWORD_ONLY else f"as argument {place}"
            yield f"{name} takes {each.name}={_shown(each.default)} {how}"
    yield f"{name}({', '.join(required)})" + " is async" * inspect.iscoroutinefunction(function)


def _shown(value):
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, frozenset):
        return "|".join(sorted(map(_shown, value)))
    return "a function" if callable(value) else repr(value)


def _commands(command, name):
    context = click.Context(command)
    required = []
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        if each in arguments:
            spellings = [f"argument {arguments.index(each) + 1}"]
        else:
            spellings = each.opts + each.secondary_opts
        required += [spellings[-1]] * each.required
        for spelling in spellings:
            yield from _parameter(f"command {name} {spelling}", each, context)
    yield f"command {name} needs {', '.join(required) or 'nothing'}"
    if isinstance(command, click.Group):
        for word in command.list_commands(context):
            yield from _commands(command.get_command(context, word), f"{name} {word}")


def _parameter(name, parameter, context):
    given = parameter.to_info_dict()
    count = "any number of values" if parameter.nargs < 0 else f"{parameter.nargs} value(s)"
    takes = "a flag" if given.get("is_flag") else count + ", repeatable" * parameter.multiple
    default = given["default"]
    yield f"{name}: {takes}" + (f", default {_shown(default)}" if default is not None else "")
    yield from (f"{name} accepts {choice}" for choice in getattr(parameter.type, "choices", ()))
    if parameter.envvar:
        yield f"{name} reads ${parameter.envvar}"


def _console():
    for route in _Console(None, None, Mock()).application().router.routes():
        yield f"console {route.method} {route.resource.canonical}"
    yield from (f"console #page={page}" for page in PAGES)


def _chart(prefix="", values=None):
    values = values or yaml.safe_load((ROOT / "charts/ska-elements/values.yaml").read_text())
    for key, value in values.items():
        yield f"chart {prefix}{key}"
        if value and isinstance(value, dict):
            yield from _chart(f"{prefix}{key}.", value)


def _tango():
    base = {*_tango_class(ElementDevice)}
    yield from (f"tango ElementDevice {fact}" for fact in base)
    for entry in distribution("ska-elements").entry_points:
        if entry.group == "pytest11":
            yield f"pytest plugin {entry.name}"
            continue
        if entry.group == "console_scripts":
            yield f"program {entry.name}"
            continue
        facts = {*_tango_class(entry.load())}
        differing = sorted({fact.split()[1].rstrip(":") for fact in base - facts})
        yield f"tango {entry.name} has all of ElementDevice" + "".join(
            f", but its own {name}" for name in differing
        )
        yield from (f"tango {entry.name} {fact}" for fact in facts - base)


def _tango_class(device_class):
    interface = of_class(device_class)
    declared = {a.attr_name: a for a in device_class.TangoClassClass.attr_list.values()}
    for row in interface.attributes:
        yield f"attribute {row.name}: {'; '.join(filter(None, [row.type, row.access, row.unit]))}"
        labels = getattr(declared[row.name].att_prop, "enum_labels", "")
        for number, label in enumerate(filter(None, labels.split(","))):
            yield f"attribute {row.name} {number} is {label}"
    for row in interface.commands:
        given, result = (cell.partition(":")[0] or "DevVoid" for cell in (row.argument, row.result))
        yield f"command {row.name}: {given} -> {result}"
    properties = declared_properties(device_class)
    for row in interface.properties:
        default = {"": "optional", "(required)": "required"}.get(row.default)
        kind = _property_type(properties[row.name])
        yield f"property {row.name}: {kind}; {default or 'default ' + row.default}"


def _property_type(declared):
    """Tango holds every property as text, so its type is what its parser makes of it."""
    if not hasattr(declared, "parse"):
        return str(tango.CmdArgType(declared.dtype).name)
    made = getattr(declared.parse, "__annotations__", {}).get("return", declared.parse)
    names = {bool: "boolean", int: "integer", float: "number", Path: "path"}
    return names.get(made, "text") + " on each line" * declared.many


if __name__ == "__main__":
    facts = offered()
    lost = sorted(pinned() - facts)
    PINS.write_text(_HEAD + "".join(f"{line}\n" for line in sorted(pinned() | facts)))
    if lost:
        raise SystemExit("\n".join([f"{PINS.name} promises what is no longer offered:", *lost]))
