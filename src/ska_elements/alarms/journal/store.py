"""The journal's SQLite file: every transition, and the facts that must survive a restart."""

import contextlib
import json
import math
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ska_elements.alarms.lifecycle import NOBODY, Actor, AlarmState
from ska_elements.alarms.rules.rule import PRIORITIES
from ska_elements.model import Quality, Reading
from ska_elements.parsing.documents import read_document
from ska_elements.parsing.text import unescaped
from ska_elements.storage import sqlite
from ska_elements.storage.sqlite import Damaged

MAX_PAGE = 5000
_MAX_ELEMENTS = 32
_MAX_TEXT = 1000
_MAX_WORDS = 20
_TEXT_KEYS = ("tag", "text", "user", "event")
_SEARCHED = (
    "tag || ' ' || event || ' ' || state || ' ' || priority || ' ' || user || ' ' || host || ' ' "
    "|| comment || ' ' || detail || ' ' || inputs"
)
GARBLED = (ValueError, LookupError, TypeError, AttributeError)
"""What a row raises that is not as it was written."""

_SCHEMA = """
CREATE TABLE facts (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key));
CREATE TABLE journal (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, tag TEXT NOT NULL COLLATE NOCASE,
    event TEXT NOT NULL, before TEXT NOT NULL, state TEXT NOT NULL, priority TEXT NOT NULL,
    user TEXT NOT NULL, host TEXT NOT NULL, comment TEXT NOT NULL, detail TEXT NOT NULL,
    inputs TEXT NOT NULL
);
CREATE INDEX journal_time ON journal (time);
CREATE INDEX journal_tag ON journal (tag)
"""
FORMAT = sqlite.Format(1, _SCHEMA)

DOWN, UP, DAMAGED = "handler down", "handler up", "journal damaged"
KEPT_EVENTS = (
    *("ack", "shelve", "unshelve", "silence", "disable", "enable", "renew", "stop audible"),
    *("load", "modify", "remove", "no change", "refused"),
    *("mute", "unmute", "notification test", "notification dropped"),
    *("configured", "overridden", "last good rule", DOWN, UP, DAMAGED),
)
"""What people did, and what befell the handler. No number of other entries pushes these out."""
_KEPT = ", ".join(f"'{event}'" for event in KEPT_EVENTS)

Facts = dict[str, dict[str, Any]]
"""Values by kind and key."""
Row = tuple[Any, ...]
"""The columns of the table `journal`."""


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    found_by_sqlite = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    found_by_sqlite |= str(error).startswith("Could not decode to UTF-8")  # It has no code.
    return found_by_sqlite or isinstance(error, Damaged | ValueError | KeyError)


class JournalRecord(NamedTuple):
    """One line of the journal."""

    time: float
    tag: str
    event: str
    before: AlarmState
    state: AlarmState
    priority: str
    actor: Actor = NOBODY
    detail: str = ""
    inputs: tuple[tuple[str, Reading], ...] = ()


def handler_entry(time: float, event: str, detail: str) -> JournalRecord:
    """An entry about the handler itself, which has no tag."""
    return JournalRecord(time, "", event, AlarmState.NORMAL, AlarmState.NORMAL, "", detail=detail)


class Extent(NamedTuple):
    """How far a file has got."""

    last_id: int
    commits: int
    whole_since: float | None
    """The time of the first entry from which on retention has dropped none."""


@dataclass(frozen=True, slots=True)
class Query:
    """Which entries to read: the newest, or with `after` those that follow an id."""

    tag: str | None = None
    since: float | None = None
    until: float | None = None
    after: int | None = None
    before: int | None = None
    limit: int = 100
    text: str | None = None
    """Words that must all be somewhere in an entry, in any letter case."""
    user: str | None = None
    """The same, for who acted and from which host."""
    event: str | None = None


def parse_query(text: str) -> Query:
    """Read a JSON object with any of Query's fields. Empty text asks for the newest entries."""
    given = read_document(text)
    for key, value in given.items():
        if key not in Query.__slots__:
            raise ValueError(f'"{key}" is not one of {", ".join(Query.__slots__)}')
        fits = type(value) in (int, float) and abs(value) < 2**62
        if value is not None and not (isinstance(value, str) if key in _TEXT_KEYS else fits):
            raise ValueError(f"{key} takes {'text' if key in _TEXT_KEYS else 'a number'}")
    if given.get("limit", 1) not in range(1, MAX_PAGE + 1):
        raise ValueError(f"limit is a whole number from 1 to {MAX_PAGE}")
    texts = {key: (given.get(key) or "").strip() or None for key in _TEXT_KEYS}
    if any(len((text or "").split()) > _MAX_WORDS for text in texts.values()):
        raise ValueError(f"a search has at most {_MAX_WORDS} words")
    return Query(**{**given, **texts})


def jsonable(value: Any) -> Any:
    """Cut a value down to what strict JSON holds, and to a size worth keeping."""
    if isinstance(value, np.ndarray):
        value = value.ravel()[:_MAX_ELEMENTS].tolist()
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value[:_MAX_ELEMENTS]]
    if (
        value is None
        or isinstance(value, int)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    return str(value)[:_MAX_TEXT]


def described(reading: Reading) -> dict[str, Any]:
    found = {
        "value": jsonable(reading.value),
        "time": reading.time,
        "quality": reading.quality.name,
    }
    return {**found, "reason": reading.reason} if reading.reason else found


def open_for_writing(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    connection = sqlite.connect(path, isolation_level="DEFERRED")
    try:
        is_new = not FORMAT.version_of(connection)
        # A short log, so that a checkpoint on a full disk needs little of the reserve.
        sqlite.configure(connection, *sqlite.durable(400 * sqlite.PAGE))
        if is_new:
            FORMAT.create(connection)
        FORMAT.stamp(connection)  # SQLite opens a read-only file without complaint; find out now.
    except sqlite3.Error:
        connection.close()
        raise
    return connection


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a journal without changing it, even on a disk that is full or read-only."""
    with contextlib.closing(sqlite.connect_to_read(path)[0]) as connection:
        FORMAT.check(connection)
        yield connection


def check_pages(connection: sqlite3.Connection) -> None:
    """Read the whole file, and raise if a page of it is bad."""
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise Damaged(verdict.splitlines()[-1])


def read_extent(connection: sqlite3.Connection) -> Extent:
    last = connection.execute("SELECT ifnull(max(id), 0) FROM journal").fetchone()[0]
    after = "SELECT time FROM journal WHERE id > ? ORDER BY id LIMIT 1"
    first = connection.execute(after, (_counter(connection, "swept"),)).fetchone()
    return Extent(last, _counter(connection, "commits"), first and first[0])


def read_newest_time(connection: sqlite3.Connection) -> float:
    row = connection.execute("SELECT time FROM journal ORDER BY id DESC LIMIT 1").fetchone()
    return float(row[0]) if row else 0


def read_tags(connection: sqlite3.Connection) -> list[str]:
    return [tag for (tag,) in connection.execute("SELECT DISTINCT tag FROM journal")]


def _counter(connection: sqlite3.Connection, key: str) -> int:
    query = "SELECT value FROM facts WHERE kind = 'journal' AND key = ?"
    row = connection.execute(query, (key,)).fetchone()
    return int(row[0]) if row else 0


def read_facts(connection: sqlite3.Connection) -> Facts:
    facts: Facts = {}
    for kind, key, value in connection.execute("SELECT * FROM facts ORDER BY rowid"):
        facts.setdefault(kind, {})[key] = json.loads(value)
    return facts


def write(
    connection: sqlite3.Connection,
    entries: Iterable[JournalRecord],
    facts: Mapping[tuple[str, str], Any],
    most: int,
    oldest: float,
) -> Extent:
    """Commit entries and facts together, and drop what is past retention."""
    with connection:
        connection.executemany(
            "INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", map(_row, entries)
        )
        for (kind, key), value in facts.items():
            _put(connection, kind, key, value)
        last, commits, _ = read_extent(connection)
        # Up to the id `swept` only kept events are left, so they need not be looked at again.
        if (swept := _counter(connection, "swept")) < last - most:
            connection.execute(
                f"DELETE FROM journal WHERE id > ? AND id <= ? AND event NOT IN ({_KEPT})",
                (swept, last - most),
            )
            _put(connection, "journal", "swept", last - most)
        connection.execute("DELETE FROM journal WHERE time < ?", (oldest,))
        _put(connection, "journal", "commits", commits + 1)
        return read_extent(connection)


def refill(connection: sqlite3.Connection, rows: Iterable[Row], last_id: int) -> None:
    """Put rows of another file into a new one. Ids go on after `last_id`, for those who follow."""
    with connection:
        connection.execute("INSERT INTO sqlite_sequence VALUES ('journal', ?)", (last_id,))
        connection.executemany(f"INSERT OR IGNORE INTO journal VALUES (?{', ?' * 11})", rows)


def _put(connection: sqlite3.Connection, kind: str, key: str, value: Any) -> None:
    if value is None:
        connection.execute("DELETE FROM facts WHERE kind = ? AND key = ?", (kind, key))
    else:
        text = json.dumps(value._asdict() if hasattr(value, "_asdict") else value)
        connection.execute(
            "INSERT INTO facts VALUES (?, ?, ?) "
            "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value",
            (kind, key, text),
        )


def _row(entry: JournalRecord) -> tuple[Any, ...]:
    inputs = json.dumps({name: described(reading) for name, reading in entry.inputs})
    # A lone surrogate cannot be stored, and would fail every entry in its batch.
    texts = (text.encode(errors="replace").decode() for text in (*entry.actor, entry.detail))
    return (*entry[:3], entry.before.name, entry.state.name, entry.priority, *texts, inputs)


def read_entries(connection: sqlite3.Connection, query: Query) -> list[dict[str, Any]]:
    """Read one page, oldest first."""
    tests = {
        "tag = ?": query.tag,
        "event = ?": query.event and query.event.lower(),
        "time >= ?": query.since,
        "time < ?": query.until,
        "id > ?": query.after,
        "id < ?": query.before,
    }
    given: list[tuple[str, object]] = [each for each in tests.items() if each[1] is not None]
    connection.create_function("folded", 1, lambda text: unescaped(text).casefold())
    for columns, words in ((_SEARCHED, query.text), ("user || ' ' || host", query.user)):
        given += [_holds(columns, word) for word in (words or "").split()]
    cursor = connection.execute(
        f"SELECT * FROM journal WHERE {' AND '.join(test for test, _ in given) or 1} "
        f"ORDER BY id {'DESC' if query.after is None else 'ASC'} LIMIT ?",
        (*(value for _, value in given), query.limit),
    )
    names = [column[0] for column in cursor.description]
    rows = [dict(zip(names, row, strict=True)) for row in sorted(cursor)]
    return [{**row, "inputs": json.loads(row["inputs"])} for row in rows]


def _holds(columns: str, word: str) -> tuple[str, str]:
    """A test for a word. LIKE is the faster, but knows only the letter cases of ASCII."""
    if not word.isascii():
        return f"instr(folded({columns}), ?)", word.casefold()
    return f"{columns} LIKE ? ESCAPE '!'", "%{}%".format(re.sub("[!%_]", r"!\g<0>", word))


def read_episode(connection: sqlite3.Connection, tag: str) -> list[JournalRecord]:
    """Read an alarm's latest rise and its notifications, since it was last NORMAL."""
    latest = "(SELECT id FROM journal WHERE tag = :tag AND {} ORDER BY id DESC LIMIT 1)"
    began, rose = map(latest.format, ("before = 'NORMAL' AND state != before", "event = 'rise'"))
    rows = connection.execute(
        "SELECT time, tag, event, before, state, priority, detail, inputs FROM journal "
        f"WHERE tag = :tag AND id >= ifnull({began}, 0) AND (event = 'notified' OR id = {rose}) "
        "ORDER BY id",
        {"tag": tag},
    )
    return [
        bare_entry(*columns)._replace(
            detail=detail,
            inputs=tuple(
                (name, Reading(each["value"], each["time"], Quality[each["quality"]]))
                for name, each in json.loads(inputs).items()
            ),
        )
        for *columns, detail, inputs in rows
    ]


def read_recent(connection: sqlite3.Connection, since: float, most: int) -> list[JournalRecord]:
    """Read the annunciations, rises and returns that the figures are made from, oldest first."""
    rows = connection.execute(
        "SELECT time, tag, event, before, state, priority FROM journal WHERE time >= ? "
        "AND (state = 'ALARM' OR event IN ('rise', 'return')) ORDER BY time DESC LIMIT ?",
        (since, most),
    ).fetchall()
    return [bare_entry(*row) for row in reversed(rows)]


def bare_entry(
    time: float, tag: str, event: str, before: str, state: str, priority: str
) -> JournalRecord:
    """Make an entry from the columns that the figures need."""
    if priority not in (*PRIORITIES, "") or not isinstance(time, int | float):
        raise ValueError("an entry is garbled")
    return JournalRecord(time, tag, event, AlarmState[before], AlarmState[state], priority)
