"""Changes to the tables that describe attributes, gathered so that many take one statement.

A central Archiver starts tens of thousands of attributes together, and each needs about ten.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ska_elements.archive.database import Database, RefusedError
from ska_elements.archive.layout import Layout
from ska_elements.archive.merging import MARGIN
from ska_elements.archive.schema import Event

_TRIES_FOR_A_TIME = 20
_ENDS_AT_ONCE = 200


class Metadata:
    """Nothing reaches the database before `write`. Attributes go by their att_conf_id."""

    def __init__(self, database: Database, layout: Layout) -> None:
        self._db, self._layout = database, layout
        self._columns: defaultdict[tuple[str, str], dict[int, Any]] = defaultdict(dict)
        self._heard: dict[int, int | None] = {}
        self._history: dict[tuple[int, int], Event] = {}
        self._parameters: defaultdict[int, list[tuple[int, dict[str, Any]]]] = defaultdict(list)
        self._gap_ends: dict[int, int] = {}
        """For the open gaps that the database has."""
        self._new_gaps: defaultdict[int, list[tuple[int, int | None]]] = defaultdict(list)

    def set(self, number: int, column: str, value: Any) -> None:
        """Change a column of ska_attribute."""
        self._columns["ska_attribute", column][number] = value

    def set_ttl(self, number: int, hours: int | None) -> None:
        self._columns["att_conf", self._layout.ttl][number] = hours

    def set_heard(self, number: int, until: int | None) -> None:
        """Replace a row of ska_heard, or with None delete it."""
        self._heard[number] = until

    def note(self, number: int, at: int, event: int) -> None:
        """Add to att_history, which takes one event at a time for an attribute."""
        while (number, at) in self._history:
            at += 1
        self._history[number, at] = Event(event)

    def describe(self, number: int, at: int, texts: Sequence[str], labels: Sequence[str]) -> None:
        """Add to att_parameter, unless its latest row says the same."""
        self._parameters[number].append((at, self._layout.parameter_columns(texts, labels)))

    def open_gap(self, number: int, at: int) -> None:
        """Add to ska_gap."""
        self._new_gaps[number].append((at, None))

    def close_gap(self, number: int, at: int) -> None:
        if new := self._new_gaps.get(number):
            new[-1] = new[-1][0], at
        else:
            self._gap_ends[number] = at

    def write(self) -> None:
        """Make the changes, within a transaction."""
        self._write_columns()
        self._write_heard()
        self._write_gaps()
        if self._history:
            ids = self._layout.event_ids()
            self._write_history([(*key, ids[event]) for key, event in self._history.items()])
        if self._parameters:
            self._write_parameters()
        self.clear()

    def clear(self) -> None:
        for pending in (self._columns, self._heard, self._history, self._parameters):
            pending.clear()
        self._gap_ends.clear()
        self._new_gaps.clear()

    def _write_columns(self) -> None:
        for (table, column), values in self._columns.items():
            sharing = defaultdict(list)
            for number, value in values.items():
                sharing[value].append(number)
            update = f"UPDATE {table} SET {column} = ? WHERE att_conf_id IN"
            for value, numbers in sharing.items():
                self._db.run_for(numbers, update, value)

    def _write_heard(self) -> None:
        db = self._db
        db.run_for(self._heard, "DELETE FROM ska_heard WHERE att_conf_id IN")
        rows = [
            {"att_conf_id": number, "heard_until": db.time(until)}
            for number, until in self._heard.items()
            if until is not None
        ]
        db.insert_rows("ska_heard", rows)

    def _write_gaps(self) -> None:
        db, ends = self._db, list(self._gap_ends.items())
        for index in range(0, len(ends), _ENDS_AT_ONCE):
            part = dict(ends[index : index + _ENDS_AT_ONCE])
            cases = " ".join(f"WHEN {number:d} THEN ?" for number in part)
            # Not by its start, which `gaps.split` may have moved.
            update = f"UPDATE ska_gap SET gap_end = CASE att_conf_id {cases} END"
            times = db.times(list(part.values()))
            db.run_for(part, f"{update} WHERE gap_end IS NULL AND att_conf_id IN", *times)
        rows = [
            (number, db.time(start), end and db.time(end), db.time(start - MARGIN))
            for number, gaps in self._new_gaps.items()
            for start, end in gaps
        ]
        db.add_those_new("ska_gap", rows)

    def _write_history(self, notes: list[tuple[int, int, int]], tries: int = 1) -> None:
        db, time = self._db, self._layout.history_time
        rows = [
            {"att_conf_id": number, time: db.time(at), "att_history_event_id": event}
            for number, at, event in notes
        ]
        try:
            with db.savepoint():
                db.insert_rows("att_history", rows)
        except RefusedError:  # Some time is taken by an earlier event.
            if half := len(notes) // 2:
                self._write_history(notes[:half])
                self._write_history(notes[half:])
            elif tries < _TRIES_FOR_A_TIME:
                ((number, at, event),) = notes
                self._write_history([(number, at + 1, event)], tries + 1)

    def _write_parameters(self) -> None:
        db, rows = self._db, {}
        columns = list(next(iter(self._parameters.values()))[0][1])
        query = (
            f"SELECT att_conf_id, {db.microseconds('recv_time')}, {', '.join(columns)} "
            "FROM att_parameter AS own WHERE recv_time = "
            "(SELECT MAX(recv_time) FROM att_parameter WHERE att_conf_id = own.att_conf_id) "
            "AND att_conf_id IN"
        )
        stored = {row[0]: (row[1], list(row[2:])) for row in db.run_for(self._parameters, query)}
        for number, descriptions in self._parameters.items():
            stored_at, latest = stored.get(number, (-1, None))
            for at, row in descriptions:
                if list(row.values()) == latest:
                    continue
                latest, key = list(row.values()), {"att_conf_id": number, "recv_time": db.time(at)}
                if at <= stored_at:
                    delete = "DELETE FROM att_parameter WHERE att_conf_id = ? AND recv_time = ?"
                    db.run(delete, *key.values())
                rows[number, at] = key | row
        db.insert_rows("att_parameter", list(rows.values()))
