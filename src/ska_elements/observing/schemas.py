"""The fields that Configure and Scan take, and the mistakes in declaring and using them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ska_elements.observing.table import READY, Table
from ska_elements.parsing.documents import DIALECT, Document, Field, closed_object
from ska_elements.parsing.text import suggestion

_ID = {"type": ["string", "integer"], "description": "The caller's name for it."}
_STANDARD = ("id", "obsModes", "capabilities", "instances", "resources")
_IN_SCAN = ("Scan", "Pause", "Continue", "EndScan", "Abort")


def schema(event: str, table: Table, fields: Mapping[str, Any], given: Sequence[Field]) -> Document:
    """The schema of Configure or Scan, from a class's own fields and those of its property."""
    modes = {"type": "array", "items": {"enum": [*table.modes.__members__][1:]}}
    standard = {"id": _ID, **({"obsModes": modes} if event == "Configure" else {})}
    declared = {field.name: field.schema for field in given}
    return {"$schema": DIALECT, **closed_object({**standard, **fields, **declared})}


def mistakes(
    settings: Any, table: Table, own: Mapping[str, Sequence[str]], optional: Mapping[str, Any]
) -> Iterator[tuple[str, int, str]]:
    """Find what is wrong across the properties, in the form of `ElementDevice.conflicts`.

    For Configure and for Scan, `own` has the fields of a subclass, and `optional` those that a
    property may declare again.
    """
    known = {event: list(names) for event, names in own.items()}
    for event, names in known.items():
        for index, field in enumerate(getattr(settings, f"{event}Fields")):
            if field.name in (*names, *_STANDARD):
                yield f"{event}Fields", index, f"declares {field.name}, which exists already"
            names.append(field.name)
        names += optional.get(event, ())

    def unknown(paths: Sequence[str], in_scan: bool) -> Iterator[str]:
        names = [*_STANDARD, *known["Configure"], *(known["Scan"] if in_scan else ())]
        where = "ConfigureFields or ScanFields" if in_scan else "ConfigureFields"
        for name in (path.split(".")[0] for path in paths):
            if name not in names:
                yield f"uses {{{name}}}, which is not in {where}{suggestion(name, names)}"

    for index, action in enumerate(settings.Actions):
        if action.event in ("Pause", "Continue") and action.event not in table.rows:
            yield "Actions", index, f"has a line for {action.event}, which this class lacks"
        for text in unknown(action.fields, action.event in _IN_SCAN):
            yield "Actions", index, text
    for index, line in enumerate(settings.Requires):
        for state in set(line.states) - table.states.__members__.keys():
            yield "Requires", index, f"has a line for {state}, which this class lacks"
        for text in unknown(line.condition.fields, READY not in line.states):
            yield "Requires", index, text
