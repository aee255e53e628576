"""What an observation has begun, which is all that is needed to wind it down."""

import dataclasses
import json
from typing import Any

from ska_elements.actions.language import Action, parse_line
from ska_elements.parsing.documents import Document

VERSION = 1
_NAMES = ("configured", "scanning", "capabilities", "stopped", "finished")


@dataclasses.dataclass(frozen=True, slots=True)
class Record:
    """It grows before a device is told anything, and shrinks after. So it never says too little."""

    configurations: tuple[Document, ...] = ()
    """The one in force comes last. Earlier ones are kept for fields that it no longer gives."""
    attempt: Document | None = None
    """A configuration that is being applied, or that was left half applied."""
    scan: Document | None = None
    """The arguments of a scan that has not ended."""
    actions: tuple[Action, ...] = ()
    """The actions as they were, since the property can be edited before a restart."""
    maintenance: bool = False
    """Whether devices in MAINTENANCE were driven."""
    configured: frozenset[str] = frozenset()
    """The devices that may have got an action of Configure."""
    scanning: frozenset[str] = frozenset()
    """The devices that may have got an action of Scan or Continue, and no stop since."""
    capabilities: frozenset[str] = frozenset()
    """The capability devices that may have been invoked."""
    stopped: frozenset[str] = frozenset()
    """The devices that have carried out Abort's actions."""
    finished: frozenset[str] = frozenset()
    """The devices that are wound down or abandoned, and get no more actions."""

    @property
    def is_open(self) -> bool:
        """Whether an observation has begun."""
        return bool(self.configurations) or self.attempt is not None

    @property
    def configuration(self) -> Document | None:
        """The configuration that was last applied whole."""
        return self.configurations[-1] if self.configurations else None

    @property
    def started(self) -> frozenset[str]:
        """The devices that may have been told anything, and are not finished."""
        return (self.configured | self.scanning) - self.finished


def dump(number: int, record: Record) -> str:
    """Write the record of the observation with a number."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    fields |= {name: sorted(fields[name]) for name in _NAMES}
    fields["actions"] = [action.line for action in record.actions]
    return json.dumps({"version": VERSION, "observation": number, **fields}) + "\n"


def parse(text: str) -> tuple[int, Record]:
    """Read what `dump` wrote, or raise ValueError."""
    match stored := json.loads(text):
        case {"version": version} if version != VERSION:
            raise ValueError(f"its version is {str(version)[:20]}, not {VERSION}")
        case {
            "version": _,
            "observation": int(number),
            "configurations": configurations,
            "attempt": dict() | None as attempt,
            "scan": dict() | None as scan,
            "actions": lines,
            "maintenance": bool(maintenance),
        }:
            return number, Record(
                tuple(_list_of(dict, configurations)),
                attempt,
                scan,
                tuple(map(parse_line, _list_of(str, lines))),
                maintenance,
                **{name: frozenset(_list_of(str, stored.get(name))) for name in _NAMES},
            )
    raise ValueError("a field is missing or wrong")


def _list_of(kind: type, value: Any) -> list[Any]:
    if not isinstance(value, list) or not all(isinstance(each, kind) for each in value):
        raise ValueError("a field is missing or wrong")
    return value
