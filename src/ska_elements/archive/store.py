"""Writes batches into the HDB++ tables: each once, and each attribute's rows in the order heard."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ska_elements.archive import handover, schema
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import Database, RefusedError
from ska_elements.archive.encoding import NOT_FINITE, escaped
from ska_elements.archive.expiry import TimeToLive
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.gaps import MARGIN
from ska_elements.archive.layout import layout_of
from ska_elements.archive.schema import KINDS, Event, Kind
from ska_elements.archive.spool import DESCRIBED, ENDED, HEARD, RESTORED, Batch, SpoolRecord
from ska_elements.archive.times import MICROSECONDS
from ska_elements.model import Quality
from ska_elements.parsing.names import facility_of

FURTHEST_AHEAD = 5 * MICROSECONDS
"""A stamp further in the future is a clock's mistake, and would hold back all later rows."""
_SLIGHTLY_LATE = 2 * MICROSECONDS
_NO_NEWS = MICROSECONDS // 10
"""An attribute is known up to its last row anyway, and so little more is not worth a statement."""
_INVALID = Quality.INVALID.value
_ERRORS_REMEMBERED = 10_000
_TAKEOVER_PERIOD = 2 * MICROSECONDS
BAD_DATA = (RefusedError, ValueError, TypeError, LookupError, AttributeError, OverflowError)
_News = list[tuple[str, list[SpoolRecord]]]
_Take = Callable[[str, Sequence[SpoolRecord]], None]


@dataclass(slots=True)
class _Attribute:
    id: int
    kind: Kind
    last: int = 0
    """The time of its latest row."""
    in_gap: bool = True
    started: bool = False
    heard: int | None = None
    """Its row in ska_heard: how far it is known, while that is less than its spool says."""
    spool: str | None = None
    known_until: int = 0
    """That of its spool, when it was looked up."""
    is_fillable: bool = False
    open_gap: int | None = None
    """The start of its row in ska_gap that has no end yet."""

    def place(self, stamp: int, received: int, is_gap: bool) -> int:
        """Choose a row's time, which is its stamp unless that would break the order."""
        if stamp > received + FURTHEST_AHEAD:
            stamp = received
        if stamp <= self.last:
            # One far too early is from a clock that was set back, or from release 0.1's spool.
            follows = is_gap or self.last - stamp < _SLIGHTLY_LATE
            stamp = self.last + 1 if follows else max(self.last + 1, received)
        self.last, self.in_gap = stamp, is_gap
        return stamp


class Store:
    """The archive as one spool sees it. After any failure, connect again and make a new one.

    With a `home`, gaps in all other facilities are listed in ska_gap, for whichever shard has them
    next. With `withheld`, which must outlast the Store, an attribute is left to another Archiver
    for as long as that one stores it.
    """

    def __init__(
        self,
        database: Database,
        spool: str,
        ttl_of: TimeToLive,
        home: str = "",
        withheld: handover.Withheld | None = None,
    ) -> None:
        self._db, self._spool, self._ttl_of = database, spool, ttl_of
        self._home, self._withheld = home, withheld
        self._handovers = self._takeover_due = 0
        self._announced: set[str] = set()
        self._attributes: dict[str, _Attribute] = {}
        self._errors: dict[str, int] = {}
        self._rows: defaultdict[Kind, list[tuple[Any, ...]]] = defaultdict(list)
        self._layout = layout_of(database)
        self._layout.prepare()
        database.add_if_new("ska_spool", spool, 0, database.time(0))
        self._written, _, self.renamings = self._position()
        """How often histories have been renamed. That ends them, as an interruption does."""
        self._facilities = Facilities(database)
        self.lacks_values = False
        """Set when a missing batch has ended all histories, without the recorder's knowledge."""
        self.lacks_batches = False
        """Set when the database does not have all that has left the spool."""
        self.is_clock_behind = False
        """Set when a row cannot be given its time, since the archive already has far later ones."""
        self.refusals: list[str] = []
        """For each event that the last write had to leave out, its attribute and the cause."""

    def write(self, batches: dict[int, Batch]) -> None:
        """Add the batches that the database does not have yet, in one transaction.

        An event that it refuses becomes a gap, and costs no other event.
        """
        self.refusals = []
        try:
            self._write(batches, self._take)
        except BAD_DATA:
            self._forget()
            self._write(batches, self._take_by_bisection)

    def _position(self) -> tuple[int, int, int]:
        db = self._db
        query = f"SELECT last_batch, {db.microseconds('known_until')} FROM ska_spool"
        written, known_until = db.one(f"{query} WHERE spool = ? {db.for_update}", self._spool)
        return written, known_until, db.one("SELECT COUNT(*) FROM ska_renaming")[0]

    def _forget(self) -> None:
        self._attributes.clear()
        self._errors.clear()
        self._rows.clear()
        self._facilities = Facilities(self._db)

    def _write(self, batches: dict[int, Batch], take: _Take) -> None:
        db = self._db
        with db.transaction():
            # The number is committed with the rows, so a lost answer to COMMIT doubles nothing.
            written, known_until, renamings = self._position()
            handovers = handover.count(db, self._spool)
            if (written, renamings, handovers) != (self._written, self.renamings, self._handovers):
                self._forget()
            withheld = dict(self._withheld or {})
            self._announced.clear()
            for number, batch in batches.items():
                if number <= written:
                    continue
                # The spool was damaged, or the database is new or was restored from a backup.
                is_incomplete = batch.follows not in (0, written)
                self.lacks_batches |= is_incomplete
                if batch.home:
                    self._facilities.add_home(batch.home, self._spool)
                if batch.interruption or is_incomplete:
                    withheld.clear()
                if batch.interruption:
                    self._end_all(known_until, batch.interruption, take)
                elif is_incomplete:
                    self._end_all(known_until, "events were lost", take)
                    self.lacks_values = True
                if batch.interruption == RESTORED:
                    self._facilities.expect_move(self._spool)
                for facility in {facility_of(name) for name in batch.entries}:
                    self._facilities.add(facility, self._spool)
                news = [(self._facilities.stored_name(n), e) for n, e in batch.entries.items()]
                if self._withheld is not None:
                    news = self._ours(news, withheld, number, batch.until)
                for name, entries in news:
                    take(name, entries)
                written, known_until = number, round(batch.until * MICROSECONDS)
            self._insert_rows()
            update = "UPDATE ska_spool SET last_batch = ?, known_until = ? WHERE spool = ?"
            db.run(update, written, db.time(known_until), self._spool)
        self._written, self.renamings, self._handovers = written, renamings, handovers
        if self._withheld is not None:
            self._withheld.clear()
            self._withheld.update(withheld)

    def _ours(self, news: _News, withheld: handover.Withheld, batch: int, until: float) -> _News:
        """Withhold what another Archiver has, and add what it has let go of."""
        ours, asked = [], {}
        for name, entries in news:
            if name in self._attributes:
                ours.append((name, entries))
            elif name in withheld:
                withheld[name] = handover.latest([*withheld[name], *entries])
            else:
                asked[name] = entries
        if withheld and batch >= self._takeover_due:
            self._takeover_due = batch + _TAKEOVER_PERIOD
            held = handover.held_by_others(self._db, self._spool, batch)
            asked |= {name: withheld.pop(name) for name in withheld.keys() - held}
        for name, entries in asked.items():
            if handover.is_held(self._db, self._spool, name, batch):
                withheld[name] = handover.latest(entries)
                continue
            if (attribute := self._load(name)) and attribute.spool != self._spool:
                end = self._stored_until(attribute) / MICROSECONDS
                later = [entry for entry in entries if entry[0] > 0 and entry[1] > end]
                if not later and until < end:  # The other has stored all this, and more.
                    withheld[name] = handover.latest(entries)
                    continue
                if later:
                    entries = [entry for entry in entries if entry[0] < 0 or entry[1] > end]
                else:
                    entries = handover.latest(entries)
            ours.append((name, entries))
        for name in [name for name, entries in withheld.items() if not entries]:
            del withheld[name]
        return ours

    def _end_all(self, known_until: int, reason: str, take: _Take) -> None:
        query = "SELECT att_name FROM att_conf JOIN ska_attribute USING (att_conf_id)"
        for (name,) in self._db.run(f"{query} WHERE spool = ? AND started = 1", self._spool):
            if attribute := self._find(name):
                at = known_until if attribute.heard is None else attribute.heard
                take(name, [(ENDED, at / MICROSECONDS, Event.CRASH, reason)])

    def _take(self, name: str, entries: Sequence[SpoolRecord]) -> None:
        attribute = self._find(name)
        for entry in entries:
            if entry[0] == HEARD:
                if attribute and attribute.started:
                    self._hear(attribute, entry[1] and round(entry[1] * MICROSECONDS))
            elif entry[0] == ENDED:
                if attribute and attribute.started:
                    self._end(attribute, round(entry[1] * MICROSECONDS), *entry[2:])
            elif entry[0] == DESCRIBED:
                attribute = attribute or self._add(name, KINDS[entry[2]], entry[1])
                self._describe(attribute, entry)
            else:
                attribute = attribute or self._add(name, KINDS[entry[0]], entry[2])
                if not attribute.started:
                    self._start(name, attribute, entry[2])
                self._record(attribute, entry)

    def _take_by_bisection(self, name: str, entries: Sequence[SpoolRecord]) -> None:
        """Halve what is refused until the entry is found, and store the best that is accepted."""
        if not (refusal := self._refusal(name, lambda: self._take(name, entries))):
            return
        if len(entries) > 1:
            self._take_by_bisection(name, entries[: len(entries) // 2])
            self._take_by_bisection(name, entries[len(entries) // 2 :])
            return
        (entry,) = entries
        # Tables that libhdbpp made are often latin1.
        if not self._refusal(name, lambda: self._take(name, [_in_ascii(entry)])):
            return
        if entry[0] == DESCRIBED:
            return
        if entry[0] > 0:
            self.refusals.append(f"{name}: {refusal}")
        if entry[0] < 0 or self._refusal(name, lambda: self._leave_refused(name, entry)):
            # Its history then ends at its last row, and `_start` adds the gap when it can.
            self._refusal(name, lambda: self._stop_quietly(name))

    def _refusal(self, name: str, attempt: Callable[[], None]) -> str:
        """Make an attempt that concerns one attribute. If it is refused, undo it and say why."""
        try:
            with self._db.savepoint():
                attempt()
                self._insert_rows()
        except BAD_DATA as error:
            self._attributes.pop(name, None)
            self._announced.clear()
            self._errors.clear()
            self._rows.clear()
            return str(error) or repr(error)
        return ""

    def _leave_refused(self, name: str, entry: SpoolRecord) -> None:
        if attribute := self._find(name):
            reason = "the database refused the value"
            self._take(name, [(attribute.kind.id, *entry[1:3], None, None, _INVALID, reason)])

    def _stop_quietly(self, name: str) -> None:
        if attribute := self._find(name):
            self._set_started(attribute, False)

    def _record(self, attribute: _Attribute, entry: SpoolRecord) -> None:
        number, stamp, received, value, set_point, quality, error = entry
        stamp, received = round(stamp * MICROSECONDS), round(received * MICROSECONDS)
        if number != attribute.kind.id:
            self._change_kind(attribute, KINDS[number], min(stamp, received) - 1)
        self.is_clock_behind |= attribute.last > received + FURTHEST_AHEAD * 2
        stamp = attribute.place(stamp, received, quality == _INVALID)
        if attribute.is_fillable:
            self._close_gap(attribute, stamp)
            if error and quality == _INVALID:
                self._open_gap(attribute, stamp)
        if value is None and self._layout.has_nan and error in NOT_FINITE and quality != _INVALID:
            value, error = float(error), ""
        error = self._error_id(error) if error else None
        row = attribute.id, stamp, received, value, set_point, quality, error
        self._rows[attribute.kind].append(row)

    def _leave_gap(self, attribute: _Attribute, at: int, reason: str) -> None:
        if not attribute.in_gap:
            stamp = attribute.place(at, at, True)
            row = attribute.id, stamp, at, None, None, _INVALID, self._error_id(reason)
            self._rows[attribute.kind].append(row)

    def _open_gap(self, attribute: _Attribute, at: int) -> None:
        if attribute.is_fillable and attribute.open_gap is None:
            start, fetched_until = self._db.times([at, at - MARGIN])
            self._db.add_if_new("ska_gap", attribute.id, start, None, fetched_until)
            attribute.open_gap = at

    def _close_gap(self, attribute: _Attribute, at: int) -> None:
        if attribute.open_gap is not None:
            end, start = self._db.times([max(at, attribute.open_gap + 1), attribute.open_gap])
            update = "UPDATE ska_gap SET gap_end = ? WHERE att_conf_id = ? AND gap_start = ?"
            self._db.run(update, end, attribute.id, start)
            attribute.open_gap = None

    def _insert_rows(self) -> None:
        while self._rows:
            self._layout.insert(*self._rows.popitem())

    # The tables that describe attributes.

    def _find(self, name: str) -> _Attribute | None:
        if name in self._attributes:
            return self._attributes[name]
        if attribute := self._load(name):
            self._attributes[name] = attribute
            if attribute.spool != self._spool:
                self._take_over(attribute)
        return attribute

    def _load(self, name: str) -> _Attribute | None:
        db = self._db
        row = db.one(
            "SELECT att_conf_id, att_conf_data_type_id, spool, started, "
            f"{db.microseconds('known_until')}, {db.microseconds('heard_until')} "
            f"FROM {self._layout.attributes} LEFT JOIN ska_heard USING (att_conf_id) "
            "LEFT JOIN ska_attribute USING (att_conf_id) LEFT JOIN ska_spool USING (spool) "
            "WHERE att_name = ?",
            name,
        )
        if row is None:
            return None
        number, kind, spool, started, known_until, heard = row
        attribute = _Attribute(number, KINDS[kind], started=bool(started), heard=heard, spool=spool)
        attribute.known_until, attribute.is_fillable = known_until or 0, self._is_fillable(name)
        if latest := db.one(
            f"SELECT {db.microseconds('data_time')}, quality "
            f"FROM {self._layout.table(attribute.kind)} "
            "WHERE att_conf_id = ? ORDER BY data_time DESC LIMIT 1",
            number,
        ):
            attribute.last, attribute.in_gap = latest[0], latest[1] in (None, _INVALID)
        if attribute.is_fillable:
            start = f"SELECT {db.microseconds('MAX(gap_start)')} FROM ska_gap"
            query = f"{start} WHERE att_conf_id = ? AND gap_end IS NULL"
            (attribute.open_gap,) = db.one(query, number)
        return attribute

    def _is_fillable(self, name: str) -> bool:
        return bool(self._home) and facility_of(name) != self._facilities.stored_name(self._home)

    def _stored_until(self, attribute: _Attribute) -> int:
        known = attribute.known_until if attribute.heard is None else attribute.heard
        return max(attribute.last, known if attribute.started else 0)

    def _take_over(self, attribute: _Attribute) -> None:
        if attribute.spool is None:
            self._db.add_if_new("ska_attribute", attribute.id, self._spool, 0, None)
            return
        if attribute.started:
            at = self._stored_until(attribute)
            self._end(attribute, at, Event.CRASH, "its archiver went away")
        self._set(attribute, "spool", self._spool)
        if attribute.spool not in self._announced:
            handover.announce(self._db, attribute.spool)
            self._announced.add(attribute.spool)

    def _add(self, name: str, kind: Kind, at: float) -> _Attribute:
        number = self._layout.add_attribute(name, kind)
        attribute = _Attribute(number, kind, is_fillable=self._is_fillable(name))
        self._attributes[name] = attribute
        self._db.replace(
            "ska_attribute", att_conf_id=number, spool=self._spool, started=0, labels=None
        )
        self._layout.note(attribute.id, round(at * MICROSECONDS), Event.ADD)
        return attribute

    def _start(self, name: str, attribute: _Attribute, at: float) -> None:
        # As after another archiver than ours, which does not say how long it listened.
        self._leave_gap(attribute, attribute.last, "it was not being archived")
        hours = self._ttl_of(*self._facilities.spellings(name))
        self._layout.set_ttl(attribute.id, hours)
        self._set_started(attribute, True)
        self._layout.note(attribute.id, round(at * MICROSECONDS), Event.START)

    def _end(self, attribute: _Attribute, at: int, event: int, reason: str) -> None:
        at = max(at, attribute.last)
        self._leave_gap(attribute, at, reason)
        if event == Event.PAUSE:  # It is the operator's way to leave a time out for good.
            self._close_gap(attribute, at)
        else:
            self._open_gap(attribute, max(at, attribute.last))
        self._set_started(attribute, False)
        self._layout.note(attribute.id, at, event)

    def _set_started(self, attribute: _Attribute, started: bool) -> None:
        self._set(attribute, "started", int(started))
        self._hear(attribute, None)
        attribute.started = started

    def _hear(self, attribute: _Attribute, until: int | None) -> None:
        db = self._db
        if until is None:
            if attribute.heard is not None:
                db.run("DELETE FROM ska_heard WHERE att_conf_id = ?", attribute.id)
        elif attribute.heard is None or until > max(attribute.heard, attribute.last) + _NO_NEWS:
            db.replace("ska_heard", att_conf_id=attribute.id, heard_until=db.time(int(until)))
        else:
            return
        attribute.heard = until

    def _change_kind(self, attribute: _Attribute, kind: Kind, at: int) -> None:
        self._leave_gap(attribute, at, "its type changed")
        self._db.add_if_new("ska_earlier_type", attribute.id, attribute.kind.id)
        self._layout.set_kind(attribute.id, kind)
        attribute.kind = kind

    def _describe(self, attribute: _Attribute, entry: SpoolRecord) -> None:
        _, at, _, texts, labels = entry
        self._layout.describe(attribute.id, round(at * MICROSECONDS), texts, labels)
        listed = json.dumps(labels)
        fits = len(listed) <= schema.LONGEST_BLOB
        self._set(attribute, "labels", listed if fits else None)

    def _set(self, attribute: _Attribute, column: str, value: Any) -> None:
        update = f"UPDATE ska_attribute SET {column} = ? WHERE att_conf_id = ?"
        self._db.run(update, value, attribute.id)

    def _error_id(self, error: str) -> int:
        if error not in self._errors:
            if len(self._errors) >= _ERRORS_REMEMBERED:
                self._errors.clear()
            self._errors[error] = self._layout.error_id(error)
        return self._errors[error]


def gap_after(database: Database, listing: Listing, reason: str) -> None:
    """End a history where its last value is no longer known, unless it ends with a gap."""
    kind, stamp = listing.kinds[0], database.microseconds("data_time")
    layout = layout_of(database)
    rows = f"SELECT {stamp}, quality FROM {layout.table(kind)} WHERE att_conf_id = ?"
    last = database.one(f"{rows} ORDER BY data_time DESC LIMIT 1", listing.id)
    if last and last[1] not in (None, _INVALID):
        at = max(last[0] + 1, listing.known_until or 0)
        layout.insert(kind, [(listing.id, at, at, None, None, _INVALID, layout.error_id(reason))])


def _in_ascii(entry: SpoolRecord) -> SpoolRecord:
    """Write an entry's texts with backslash escapes."""
    if entry[0] == DESCRIBED:
        return *entry[:3], escaped(entry[3]), entry[4]
    plain = escaped(entry)
    if entry[0] > 0 and plain[3:5] != list(entry[3:5]) and not plain[6]:
        plain[6] = "stored with escapes, as the database refused its characters"
    return list(plain)
