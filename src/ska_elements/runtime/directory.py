"""Finds an element's own devices in its database, by their class or a class they derive from."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

from ska_elements.parsing.names import device_name
from ska_elements.runtime.database import borrowed_database, own_database

_LOWEST_LEVEL = 4
_SERVES_AS = {"ElementController": "ElementMaster", "ElementSubarray": "Subarray"}
"""The classes with SKA's interface, and the kind that each counts as."""
_TANGOS_OWN = {"DataBase", "DServer", "TangoAccessControl", "TangoRestServer", "TangoTest"}
"""Every database lists these classes, which are of no kind of ours."""
_BASES_LAST = 120.0


class _Answers:
    """A database that is asked each question once."""

    def __init__(self, known: dict[str, Any]) -> None:
        self._known = known

    def __getattr__(self, method: str) -> Any:
        def ask(*args: Any) -> Any:
            if (question := f"{method}{args}") not in self._known:
                with borrowed_database() as database:
                    self._known[question] = getattr(database, method)(*args)
            return self._known[question]

        return ask


_answers: contextvars.ContextVar[_Answers | None] = contextvars.ContextVar("answers", default=None)
_latest: tuple[float, dict[str, Any]] = -math.inf, {}
"""When the latest look began, and its answers."""
_known_bases: dict[str, tuple[float, list[str]]] = {}


@contextlib.contextmanager
def one_look(since: float) -> Iterator[None]:
    """Let this thread's searches within a block share the database's answers.

    They share them with another thread's too, if its look began after a monotonic time.
    """
    global _latest
    if _latest[0] <= since:
        _latest = time.monotonic(), {}
    token = _answers.set(_Answers(_latest[1]))
    try:
        yield
    finally:
        _answers.reset(token)


def _database() -> Any:
    return _answers.get() or own_database()


def devices_by_kind(kinds: Iterable[str], database: Any = None) -> dict[str, list[str]]:
    """List the devices of some classes and their subclasses. It blocks, and may raise DevFailed."""
    found: dict[str, set[str]] = {kind: set() for kind in kinds}
    for kind, _, names in _classes(database or _database(), found):
        found[kind].update(names)
    return {kind: sorted(names) for kind, names in found.items()}


def properties_of(kind: str, keys: list[str]) -> dict[str, dict[str, str]]:
    """Give some properties of each device of a kind, as text. One that is not set is empty."""
    database = _database()
    found = {}
    for _, tango_class, names in _classes(database, [kind]):
        shared = database.get_class_property(tango_class, keys)
        for name in names:
            own = database.get_device_property(name, keys)
            found[name] = {key: "\n".join(own[key] or shared[key]).strip() for key in keys}
    return dict(sorted(found.items()))


def nearest(names: Iterable[str], near: str) -> list[str]:
    """Keep the devices in the domain of `near`, or all if it has none."""
    names = list(names)
    return [name for name in names if same_domain(name, near)] or names


def topmost(names: list[str], near: str, unset: int = _LOWEST_LEVEL) -> str | None:
    """Choose among devices of one kind: in the domain of `near` if possible, and highest up.

    `unset` is the kind's default SkaLevel.
    """
    if len(near_ones := nearest(names, near)) == 1:
        return near_ones[0]  # Many elements may share a database, and each would ask about all.
    database = _database()
    properties = {
        n: database.get_device_property(n, ["SkaLevel", "SubAlarmHandlers"]) for n in names
    }
    below = set()
    for text in (sub for given in properties.values() for sub in given["SubAlarmHandlers"]):
        with contextlib.suppress(ValueError):  # the handler's own Status reports a bad name
            below.add(device_name(text.strip()))

    def rank(name: str) -> tuple[bool, bool, int]:
        level = _level(properties[name]["SkaLevel"] or [str(unset)])
        return not same_domain(name, near), name in below, level

    return min(names, key=rank, default=None)


def top_master(masters: list[str], near: str) -> str | None:
    """Choose likewise among masters, whose SkaLevel is 1 unless it is set."""
    return topmost(masters, near, unset=1)


def same_domain(first: str, second: str) -> bool:
    """Whether two device names begin alike."""
    return first.lower().split("/")[0] == second.lower().split("/")[0]


def address(name: str) -> str:
    """A device's name as other facilities can use it."""
    database = _database()
    return f"tango://{database.get_db_host()}:{database.get_db_port()}/{name}"


def database_address() -> str:
    """That of the database's own device."""
    return address(_database().dev_name())


def _classes(database: Any, kinds: Iterable[str]) -> Iterator[tuple[str, str, list[str]]]:
    for tango_class in database.get_class_list("*"):
        if tango_class in _TANGOS_OWN:
            continue
        lineage = {tango_class, *_bases(database, tango_class)}
        for kind in set(kinds) & (lineage | {_SERVES_AS.get(name) for name in lineage}):
            yield kind, tango_class, [n.lower() for n in database.get_device_name("*", tango_class)]


def _bases(database: Any, tango_class: str) -> list[str]:
    """Half of a look's questions would be these, which only a new release answers differently."""
    known = _known_bases if isinstance(database, _Answers) else {}
    asked_at, bases = known.get(tango_class, (0.0, []))
    if not bases or time.monotonic() > asked_at + _BASES_LAST:
        bases = list(database.get_class_property(tango_class, "InheritedFrom")["InheritedFrom"])
        known[tango_class] = time.monotonic(), bases
    return bases


def _level(lines: Any) -> int:
    return int(lines[0]) if len(lines) and lines[0].isdigit() else _LOWEST_LEVEL
