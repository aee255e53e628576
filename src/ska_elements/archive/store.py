"""Writes batches into the HDB++ tables: each once, and each attribute's rows in the order heard."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ska_elements.archive import handover, schema
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import Database, RefusedError
from ska_elements.archive.encoding import NOT_FINITE, escaped
from ska_elements.archive.expiry import TimeToLive
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.handover import News
from ska_elements.archive.layout import layout_of
from ska_elements.archive.metadata import Metadata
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
BAD_DATA = (RefusedError, ValueError, TypeError, LookupError, AttributeError, OverflowError)
_Take = Callable[[News], None]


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
        self._handovers = 0
        self._announced: set[str] = set()
        self._attributes: dict[str, _Attribute] = {}
        self._claims = handover.Claims(database, spool, self._attributes, self._ends_of_others)
        self._errors: dict[str, int] = {}
        self._rows: defaultdict[Kind, list[tuple[Any, ...]]] = defaultdict(list)
        self._layout = layout_of(database)
        self._layout.prepare()
        self._metadata = Metadata(database, self._layout)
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
            self._write(batches, self._take_all)
        except BAD_DATA:
            self._forget()
            self._write(batches, self._take_each)

    def _position(self) -> tuple[int, int, int]:
        db = self._db
        query = f"SELECT last_batch, {db.microseconds('known_until')} FROM ska_spool"
        written, known_until = db.one(f"{query} WHERE spool = ? {db.for_update}", self._spool)
        return written, known_until, db.one("SELECT COUNT(*) FROM ska_renaming")[0]

    def _forget(self) -> None:
        self._attributes.clear()
        self._errors.clear()
        self._rows.clear()
        self._metadata.clear()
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
                if batch.interruption == RESTORED:  # The original may have gone on storing.
                    is_incomplete = batch.follows > written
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
                    news = self._claims.ours(news, withheld, number, batch.until)
                take(news)
                written, known_until = number, round(batch.until * MICROSECONDS)
            self._insert_rows()
            update = "UPDATE ska_spool SET last_batch = ?, known_until = ? WHERE spool = ?"
            db.run(update, written, db.time(known_until), self._spool)
        self._written, self.renamings, self._handovers = written, renamings, handovers
        if self._withheld is not None:
            self._withheld.clear()
            self._withheld.update(withheld)

    def _ends_of_others(self, names: Iterable[str]) -> dict[str, float]:
        """Give the Unix time up to which each is stored, if another spool was the last to do so."""
        return {
            name: self._stored_until(attribute) / MICROSECONDS
            for name, attribute in self._load(names).items()
            if attribute.spool != self._spool
        }

    def _end_all(self, known_until: int, reason: str, take: _Take) -> None:
        query = "SELECT att_name FROM att_conf JOIN ska_attribute USING (att_conf_id)"
        names = [
            n for (n,) in self._db.run(f"{query} WHERE spool = ? AND started = 1", self._spool)
        ]
        self._look_up(names)
        news: News = []
        for name in names:
            at = known_until if (heard := self._attributes[name].heard) is None else heard
            news.append((name, [(ENDED, at / MICROSECONDS, Event.CRASH, reason)]))
        take(news)

    def _take_all(self, news: News) -> None:
        if unknown := [each for each in news if each[0] not in self._attributes]:
            self._look_up(name for name, _ in unknown)
            self._add([each for each in unknown if each[0] not in self._attributes])
        for name, entries in news:
            if attribute := self._attributes.get(name):
                self._take(name, attribute, entries)
        self._metadata.write()

    def _take_each(self, news: News) -> None:
        for name, entries in news:
            self._take_by_bisection(name, entries)

    def _take(self, name: str, attribute: _Attribute, entries: Sequence[SpoolRecord]) -> None:
        for entry in entries:
            if entry[0] == HEARD:
                if attribute.started:
                    self._hear(attribute, entry[1] and round(entry[1] * MICROSECONDS))
            elif entry[0] == ENDED:
                if attribute.started:
                    self._end(attribute, round(entry[1] * MICROSECONDS), *entry[2:])
            elif entry[0] == DESCRIBED:
                self._describe(attribute, entry)
            else:
                if not attribute.started:
                    self._start(name, attribute, entry[2])
                self._record(attribute, entry)

    def _take_by_bisection(self, name: str, entries: list[SpoolRecord]) -> None:
        """Halve what is refused until the entry is found, and store the best that is accepted."""
        if not (refusal := self._refusal(name, lambda: self._take_all([(name, entries)]))):
            return
        if len(entries) > 1:
            self._take_by_bisection(name, entries[: len(entries) // 2])
            self._take_by_bisection(name, entries[len(entries) // 2 :])
            return
        (entry,) = entries
        # Tables that libhdbpp made are often latin1.
        if not self._refusal(name, lambda: self._take_all([(name, [_in_ascii(entry)])])):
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
                self._metadata.write()
                self._insert_rows()
        except BAD_DATA as error:
            self._attributes.pop(name, None)
            self._announced.clear()
            self._errors.clear()
            self._rows.clear()
            self._metadata.clear()
            return str(error) or repr(error)
        return ""

    def _leave_refused(self, name: str, entry: SpoolRecord) -> None:
        if attribute := self._find(name):
            reason = "the database refused the value"
            gap = attribute.kind.id, *entry[1:3], None, None, _INVALID, reason
            self._take(name, attribute, [gap])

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
            self._metadata.open_gap(attribute.id, at)
            attribute.open_gap = at

    def _close_gap(self, attribute: _Attribute, at: int) -> None:
        if attribute.open_gap is not None:
            self._metadata.close_gap(attribute.id, max(at, attribute.open_gap + 1))
            attribute.open_gap = None

    def _insert_rows(self) -> None:
        while self._rows:
            self._layout.insert(*self._rows.popitem())

    # The tables that describe attributes.

    def _find(self, name: str) -> _Attribute | None:
        self._look_up([name])
        return self._attributes.get(name)

    def _look_up(self, names: Iterable[str]) -> None:
        """Put those that the database has into `_attributes`, and make them ours."""
        for name, attribute in self._load(n for n in names if n not in self._attributes).items():
            self._attributes[name] = attribute
            if attribute.spool != self._spool:
                self._take_over(attribute)

    def _load(self, names: Iterable[str]) -> dict[str, _Attribute]:
        db, found = self._db, {}
        of_kind: defaultdict[Kind, dict[int, _Attribute]] = defaultdict(dict)
        for name, number, kind, spool, started, known_until, heard in db.run_for(
            names,
            "SELECT att_name, att_conf_id, att_conf_data_type_id, spool, started, "
            f"{db.microseconds('known_until')}, {db.microseconds('heard_until')} "
            f"FROM {self._layout.attributes} LEFT JOIN ska_heard USING (att_conf_id) "
            "LEFT JOIN ska_attribute USING (att_conf_id) LEFT JOIN ska_spool USING (spool) "
            "WHERE att_name IN",
        ):
            each = _Attribute(number, KINDS[kind], started=bool(started), heard=heard, spool=spool)
            each.known_until, each.is_fillable = known_until or 0, self._is_fillable(name)
            found[name] = of_kind[each.kind][number] = each
        for kind, own in of_kind.items():
            for number, last, quality in self._layout.latest_rows(kind, own):
                own[number].last, own[number].in_gap = last or 0, quality in (None, _INVALID)
        fillable = {each.id: each for each in found.values() if each.is_fillable}
        gaps = f"SELECT att_conf_id, {db.microseconds('gap_start')} FROM ska_gap"
        for number, start in sorted(
            db.run_for(fillable, f"{gaps} WHERE gap_end IS NULL AND att_conf_id IN")
        ):
            fillable[number].open_gap = start
        return found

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
        self._metadata.set(attribute.id, "spool", self._spool)
        if attribute.spool not in self._announced:
            handover.announce(self._db, attribute.spool)
            self._announced.add(attribute.spool)

    def _add(self, news: News) -> None:
        """Register each attribute that has a description or a value, by the first of those."""
        kinds, times = {}, {}
        for name, entries in news:
            first = next((e for e in entries if e[0] not in (HEARD, ENDED)), None)
            if first and name not in kinds:
                kind, times[name] = (first[2], first[1]) if first[0] == DESCRIBED else first[:3:2]
                kinds[name] = KINDS[kind]
        numbers = self._layout.add_attributes(kinds)
        # An administrator may have deleted an attribute whose id is now used again.
        self._db.run_for(numbers.values(), "DELETE FROM ska_attribute WHERE att_conf_id IN")
        rows = [{"att_conf_id": n, "spool": self._spool, "started": 0} for n in numbers.values()]
        self._db.insert_rows("ska_attribute", rows)
        for name, kind in kinds.items():
            attribute = _Attribute(numbers[name], kind, is_fillable=self._is_fillable(name))
            self._attributes[name] = attribute
            self._metadata.note(attribute.id, round(times[name] * MICROSECONDS), Event.ADD)

    def _start(self, name: str, attribute: _Attribute, at: float) -> None:
        # As after another archiver than ours, which does not say how long it listened.
        self._leave_gap(attribute, attribute.last, "it was not being archived")
        hours = self._ttl_of(*self._facilities.spellings(name))
        self._metadata.set_ttl(attribute.id, hours)
        self._set_started(attribute, True)
        self._metadata.note(attribute.id, round(at * MICROSECONDS), Event.START)

    def _end(self, attribute: _Attribute, at: int, event: int, reason: str) -> None:
        at = max(at, attribute.last)
        if event == Event.PAUSE and attribute.open_gap is not None:
            attribute.in_gap = False  # The pause needs a row of its own, as that gap's will go.
        self._leave_gap(attribute, at, reason)
        if event == Event.PAUSE:  # It is the operator's way to leave a time out for good.
            self._close_gap(attribute, attribute.last)
        else:
            self._open_gap(attribute, max(at, attribute.last))
        self._set_started(attribute, False)
        self._metadata.note(attribute.id, at, event)

    def _set_started(self, attribute: _Attribute, started: bool) -> None:
        self._metadata.set(attribute.id, "started", int(started))
        self._hear(attribute, None)
        attribute.started = started

    def _hear(self, attribute: _Attribute, until: int | None) -> None:
        if (heard := attribute.heard) == until:
            return
        if until is None or heard is None or until > max(heard, attribute.last) + _NO_NEWS:
            self._metadata.set_heard(attribute.id, until and int(until))
            attribute.heard = until

    def _change_kind(self, attribute: _Attribute, kind: Kind, at: int) -> None:
        self._leave_gap(attribute, at, "its type changed")
        self._db.add_if_new("ska_earlier_type", attribute.id, attribute.kind.id)
        self._layout.set_kind(attribute.id, kind)
        attribute.kind = kind

    def _describe(self, attribute: _Attribute, entry: SpoolRecord) -> None:
        _, at, _, texts, labels = entry
        self._metadata.describe(attribute.id, round(at * MICROSECONDS), texts, labels)
        listed = json.dumps(labels)
        fits = len(listed) <= schema.LONGEST_BLOB
        self._metadata.set(attribute.id, "labels", listed if fits else None)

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
