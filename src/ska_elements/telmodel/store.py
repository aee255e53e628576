"""Keeps each group's updates in SQLite, so that they survive a restart or a power cut."""

import contextlib
import json
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from ska_elements.model import ElementError
from ska_elements.storage import sqlite
from ska_elements.telmodel.groups import Group, Update

_SCHEMA = """
CREATE TABLE updates (
    item_group TEXT NOT NULL,  -- in lower case
    update_time REAL NOT NULL,
    activation_time REAL NOT NULL,
    lifetime REAL NOT NULL,  -- infinite if it never expires
    units TEXT NOT NULL,  -- JSON, by item
    item_values TEXT NOT NULL,  -- JSON, by item
    PRIMARY KEY (item_group, activation_time)
)"""
FORMAT = sqlite.Format(1, _SCHEMA)

_MARKED = "version 1: stored:"


class Lost(Exception):
    """A group had updates, and the file is gone or has none of them."""


class Marker(Protocol):
    """A line that is kept away from the file's disk."""

    def read(self) -> str | None: ...
    def write_soon(self, text: str) -> None: ...


class Store:
    """One model's file, which is made when first written. Its calls raise ElementError."""

    def __init__(self, path: Path, marker: Marker | None = None) -> None:
        self.path = path
        self._marker = marker
        self._marked = set(((marker and marker.read()) or "").removeprefix(_MARKED).split())
        """The groups that have updates, in lower case."""
        self._was_there = False
        self._making = threading.Lock()

    def load(self, group: Group) -> list[Update]:
        """Read a group's updates, or raise Lost. A ValueError says why they no longer fit."""
        updates = self._read(group)
        if not updates and group.name.lower() in self._marked:
            cause = "no longer has them" if self.path.exists() else "is gone"
            raise Lost(f"{self.path} {cause}; restore it and call Init, or update the group")
        self._mark(group, bool(updates))
        return updates

    def _read(self, group: Group) -> list[Update]:
        try:
            if not self.path.exists():
                return []
        except OSError as error:
            raise ElementError("StoreFailed", f"{self.path}: {error.strerror}") from None
        if not self._was_there and (damage := sqlite.find_damage(self.path)):
            raise self._lost(damage)
        with self._transaction() as connection:
            rows = connection.execute(
                "SELECT units, item_values, update_time, activation_time, lifetime FROM updates "
                "WHERE item_group = ? ORDER BY activation_time",
                [group.name.lower()],
            ).fetchall()
        updates = []
        for units, values, *times in rows:
            updates.append(Update(group.fit(json.loads(values)), *times))
            for name, unit in json.loads(units).items():
                if unit != (declared := _units(group).get(name, unit)):
                    raise ValueError(f'{name} was stored in "{unit}", not "{declared}"')
        return updates

    def save(self, group: Group, before: Sequence[Update], after: Sequence[Update]) -> None:
        """Make `after` the group's updates, all or nothing. What was there `before` stays."""
        key, known = group.name.lower(), set(map(id, before))
        kept = {update.activation_time for update in after if id(update) in known}
        units = json.dumps(_units(group))
        new = [
            (key, u.update_time, u.activation_time, u.lifetime, units, json.dumps(u.values))
            for u in after
            if id(u) not in known
        ]
        with self._transaction() as connection:
            present = "SELECT activation_time FROM updates WHERE item_group = ?"
            gone = {row[0] for row in connection.execute(present, [key])} - kept
            connection.executemany(
                "DELETE FROM updates WHERE item_group = ? AND activation_time = ?",
                [(key, moment) for moment in gone],
            )
            connection.executemany("INSERT INTO updates VALUES (?, ?, ?, ?, ?, ?)", new)
        self._mark(group, bool(after))

    def _mark(self, group: Group, has_updates: bool) -> None:
        key = group.name.lower()
        with self._making:
            if self._marker and has_updates != (key in self._marked):
                self._marked ^= {key}
                self._marker.write_soon(" ".join([_MARKED, *sorted(self._marked)]))

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            self._make()
            with contextlib.closing(sqlite.connect(self.path)) as connection:
                connection.execute("BEGIN IMMEDIATE")
                if not FORMAT.version_of(connection):
                    raise self._lost("it holds no telescope model")
                yield connection
                connection.execute("COMMIT")
        except (sqlite3.Error, OSError) as error:
            raise ElementError("StoreFailed", f"{self.path}: {error}") from None

    def _make(self) -> None:
        """Make the file whole or not at all, so that an empty one always means a loss."""
        with self._making:
            if not self.path.exists():
                if self._was_there:
                    raise ElementError("StoreFailed", f"{self.path} is gone; restore it, or Init")
                self.path.parent.mkdir(parents=True, exist_ok=True)
                (new := self.path.with_suffix(".new")).unlink(missing_ok=True)
                with contextlib.closing(sqlite.connect(new)) as connection:
                    FORMAT.create(connection)
                new.replace(self.path)
            self._was_there = True

    def _lost(self, damage: str) -> ElementError:
        advice = "restore it, or move it away to start without the stored values"
        return ElementError("StoreFailed", f"{self.path}: {damage}; {advice}")


def _units(group: Group) -> dict[str, str]:
    return {point.name.lower(): point.unit for point in group.points}
