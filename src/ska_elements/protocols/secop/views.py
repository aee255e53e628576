"""How parameters appear as points, and commands as operations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ska_elements.model import Argument, Point
from ska_elements.protocols.secop.datatypes import (
    Array,
    Double,
    Enum,
    Int,
    Json,
    Kind,
    Label,
    Matrix,
    Record,
)


@dataclass(frozen=True, slots=True)
class View:
    """One point: a whole parameter, or a member of it."""

    point: Point
    kind: Kind
    path: tuple[tuple[Kind, Any], ...] = ()
    """The containers on the way to a member, each with the key to take."""

    def decode(self, wire: Any) -> Any:
        """Return the point's value, given the whole parameter's."""
        for container, key in self.path:
            wire = _pick(container, wire, key)
        return self.kind.decode(wire)

    def merge(self, member: Any, present: Any) -> Any:
        """Return the whole value that changes only this member of the present one."""
        return _merge(self.path, member, present)


def views(name: str, kind: Kind, description: str, writable: bool) -> Iterator[View]:
    """Yield the whole parameter, and then its members at every depth."""
    return _views(name, kind, description, writable, ())


def uncertainty_view(name: str, kind: Kind) -> View | None:
    """The point for a parameter's qualifier `e`, if it is a number or a spectrum of numbers."""
    item = kind.member if isinstance(kind, Array) else kind
    if not isinstance(item, Double | Int):
        return None
    number = Double(item.unit)
    shown = Array(number, kind.shape[0]) if kind.shape else number
    return View(_point(f"{name}.uncertainty", shown, f"The uncertainty of {name}.", False), shown)


def argument_kind(kind: Kind) -> Kind:
    """Choose the form of a command's argument or result. Commands have no enums or images."""
    if isinstance(kind, Enum):
        return Label(kind)
    if isinstance(kind, Array) and isinstance(kind.member, Enum):
        return Array(Label(kind.member), kind.shape[0])
    return kind if kind.is_native and len(kind.shape) <= 1 else Json(kind)


def argument(kind: Kind) -> Argument:
    """Declare an argument or result in the form that `argument_kind` chose."""
    return Argument(kind.dtype, _outline(kind), array=bool(kind.shape))


def _views(
    name: str, kind: Kind, description: str, writable: bool, path: tuple[tuple[Kind, Any], ...]
) -> Iterator[View]:
    shown = kind if kind.is_native else Json(kind)
    yield View(_point(name, shown, description, writable), shown, path)
    if isinstance(shown, Array) and shown.member.shape and not _is_fixed(shown.member):
        yield View(_point(f"{name}.json", Json(kind), description, writable), Json(kind), path)
    for key, member in _members(kind).items():
        # One column of a table cannot be written, as its length could differ from the others'.
        alone = writable and isinstance(kind, Record)
        yield from _views(f"{name}.{key}", member, description, alone, (*path, (kind, key)))


def _is_fixed(kind: Kind) -> bool:
    return isinstance(kind, Array) and kind.is_fixed


def _members(kind: Kind) -> dict[Any, Kind]:
    """The members of a tuple or struct, or the columns of an array of them."""
    if isinstance(kind, Array):
        most = kind.shape[0]
        columns = _members(kind.member).items()
        return {key: Array(inner, most, most if kind.is_fixed else 0) for key, inner in columns}
    return dict(kind.members) if isinstance(kind, Record) else {}


def _pick(container: Kind, wire: Any, key: Any) -> Any:
    if isinstance(container, Array):
        return [_pick(container.member, item, key) for item in container.items(wire)]
    assert isinstance(container, Record)
    return container.pick(wire, key)


def _merge(path: tuple[tuple[Kind, Any], ...], member: Any, present: Any) -> Any:
    if not path:
        return member
    record, changed = path[0]
    assert isinstance(record, Record)
    # Optional members are left out, which keeps whatever the node has by now.
    kept = (key for key in record.members if key != changed and key not in record.optional)
    whole = {key: record.pick(present, key) for key in kept}
    whole[changed] = _merge(path[1:], member, record.pick(present, changed) if path[1:] else None)
    return whole if record.container is dict else [whole[key] for key in record.members]


def _point(name: str, kind: Kind, description: str, writable: bool) -> Point:
    item = kind
    while isinstance(item, Array):
        item = item.member
    numeric = item if isinstance(item, Double | Int) else None
    if isinstance(item, Json | Enum):
        description = f"{description}\n{_outline(item)}".lstrip()
    return Point(
        name,
        kind.dtype,
        description,
        unit=item.unit if isinstance(item, Double | Int | Matrix) else "",
        labels=item.labels if isinstance(item, Enum) else (),
        shape=kind.shape,
        writable=writable,
        minimum=numeric.minimum if numeric and writable else None,
        maximum=numeric.maximum if numeric and writable else None,
        format=item.format if isinstance(item, Double) else "",
    )


def _outline(kind: Kind) -> str:
    """Tell a person what a value must look like."""
    match kind:
        case Json():
            return f"JSON: {_outline(kind.content)}"
        case Label():
            return " | ".join(kind.enum.labels)
        case Enum():
            return " | ".join(f"{label}={kind.members[label]}" for label in kind.labels)
        case Array():
            return f"[{_outline(kind.member)}, ...]"
        case Record() if kind.container is list:
            return "[" + ", ".join(map(_outline, kind.members.values())) + "]"
        case Record():
            return "{" + ", ".join(f'"{k}": {_outline(m)}' for k, m in kind.members.items()) + "}"
    unit = f" in {kind.unit}" if isinstance(kind, Double | Int) and kind.unit else ""
    return type(kind).__name__.lower() + unit
