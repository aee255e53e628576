"""Fetches what a central Archiver has missed from the elements' Archivers, at a bounded rate."""

import contextlib
import json
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ska_elements.archive import catalogue, excerpt, gaps
from ska_elements.archive.database import ArchiveError, Database, connect
from ska_elements.archive.excerpt import Excerpt, Question, StoredEvent
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.layout import layout_of
from ska_elements.archive.location import Location
from ska_elements.archive.merging import MARGIN, Gap
from ska_elements.archive.schema import Event
from ska_elements.archive.store import BAD_DATA
from ska_elements.archive.times import MICROSECONDS
from ska_elements.model import Quality
from ska_elements.parsing.names import facility_of, short_name

MOST_QUESTIONS, LARGEST_PAGE = 50, 5000
GIVEN_UP_AFTER = 30 * 86400
_PERIOD, _LONGEST_PAUSE = 2.0, 60.0
_SURVEY_PERIOD, _LONGEST_SURVEY_PAUSE = 30.0, 3600.0
_SETTLED = 30 * MICROSECONDS
"""By then both Archivers have written what they heard."""
_STARTING = 120 * MICROSECONDS
"""Attributes that are first stored this soon have missed little, and may be very many."""
_COST_OF_A_QUESTION = 10
"""In values, for the rate."""
_CLOCK_BEHIND, _CLOCK_AHEAD, _CLOCK_DRIFT = -MICROSECONDS, MICROSECONDS // 10, MICROSECONDS // 20


class UnreachableError(Exception):
    """An element's Archivers cannot be found or asked now."""


class ElementArchive:
    """An element's Archiver, with its times turned into those of our clock.

    `call` is its GetEvents. As with events, a clock that nearly agrees with ours is believed.
    """

    def __init__(self, call: Callable[[str], str]) -> None:
        self._call, self._ahead = call, 0

    def ask(self, questions: Sequence[Question], size: int) -> list[Excerpt | None]:
        before = time.time_ns() // 1000
        now = json.loads(self._call(json.dumps({"questions": [], "size": 1})))["now"]
        least, most = now - time.time_ns() // 1000, now - before
        if most >= _CLOCK_BEHIND and least <= _CLOCK_AHEAD:
            self._ahead = 0
        elif not least - _CLOCK_DRIFT <= self._ahead <= most + _CLOCK_DRIFT:
            self._ahead = (least + most) // 2
        ahead = self._ahead
        shifted = [(name, since + ahead, until + ahead) for name, since, until in questions]
        found = json.loads(self._call(json.dumps({"questions": shifted, "size": size})))
        return [
            each
            and Excerpt(
                [StoredEvent(at - ahead, got - ahead, *rest) for at, got, *rest in each[0]],
                each[1] and each[1] - ahead,
            )
            for each in found["answers"]
        ]


@dataclass(slots=True)
class _Progress:
    """Of the pass through one facility's gaps."""

    after: tuple[int, int] = (0, 0)
    """The id and start of the last gap that was dealt with."""
    is_fruitful: bool = False
    pause: float = _PERIOD
    due: float = 0.0
    gaps: int = 0


class Backfill:
    """Takes the facilities in turn, a page each. One that has nothing to give is asked less often.

    `archives_of` gives a facility's Archivers. It and they may raise UnreachableError.
    """

    def __init__(
        self,
        spool: str,
        facilities: Sequence[str],
        archives_of: Callable[[str], Sequence[ElementArchive]],
        rate: float,
        log: logging.Logger,
    ) -> None:
        self.filled = self.waiting = 0
        """Events added, and gaps that have ended but are still to be filled."""
        self.problems: dict[str, str] = {}
        """Why gaps wait, by facility."""
        self._spool, self._archives_of, self._rate, self._log = spool, archives_of, rate, log
        self._progress = {facility: _Progress() for facility in facilities}
        self.wanted_since = time.time_ns() // 1000
        """From when an attribute that is new to the archive is fetched."""
        self._started, self._survey_due, self._newest_attribute = self.wanted_since, 0.0, 0
        self._first_asked: dict[tuple[int, int], int] = {}
        """By a gap's id and start: when a survey first found that the element still heard it."""
        self._unanswered: dict[str, tuple[float, float]] = {}
        """For a facility that a survey could not ask: the pause, and when it is over."""
        self._page = int(min(max(rate, 1), LARGEST_PAGE))
        self._at_once = min(MOST_QUESTIONS, 1 + self._page // _COST_OF_A_QUESTION)
        self._closed = threading.Event()

    def close(self) -> None:
        self._closed.set()

    def run(self, location: Location, may_write: Callable[[], bool]) -> None:
        """Work until closed. `may_write` lets present events go first."""
        while not self._closed.wait(_PERIOD):
            try:
                if not may_write():
                    continue
                with contextlib.closing(connect(location, writing=True)) as database:
                    # Not for ever, as an SQLite file may have been replaced.
                    until = time.monotonic() + _LONGEST_PAUSE
                    while may_write() and not self._closed.is_set() and time.monotonic() < until:
                        if time.monotonic() >= self._survey_due:
                            self.survey(database, self._closed.wait)
                            self._survey_due = time.monotonic() + _SURVEY_PERIOD
                        if not self.turn(database, self._closed.wait):
                            self._closed.wait(_PERIOD)
            except Exception as error:
                if self.problems.get("") != (text := f"gaps cannot be filled: {error}"):
                    self._log.error("%s", text, exc_info=not isinstance(error, ArchiveError))
                self.problems[""] = text

    def survey(self, db: Database, wait: Callable[[float], object]) -> None:
        """List what has been missed, but does not lie between two of our rows."""
        known = f"SELECT {db.microseconds('known_until')} FROM ska_spool WHERE spool = ?"
        (now,) = db.one(known, self._spool)
        self._list_late_starts(db, max(0, now - _SETTLED))
        self._split_open_gaps(db, now, wait)

    def _list_late_starts(self, db: Database, until: int) -> None:
        """An attribute may have appeared during a partition, or its element have been away."""
        layout, since = layout_of(db), self.wanted_since
        added = db.run(
            f"SELECT att_conf_id, att_name, {db.microseconds(layout.history_time)} FROM att_conf "
            "JOIN ska_attribute USING (att_conf_id) JOIN att_history USING (att_conf_id) "
            "WHERE att_conf_id > ? AND spool = ? AND att_history_event_id = ? ORDER BY att_conf_id",
            self._newest_attribute,
            self._spool,
            layout.event_ids()[Event.ADD],
        )
        stored = set(map(Facilities(db).stored_name, self._progress)) if added else set()
        for number, name, at in added:
            if at > until:  # Its first row may not be there yet.
                break
            if at > max(self._started, since + _STARTING) and facility_of(name) in stored:
                gaps.add_before_first_row(db, name, since)
            self._newest_attribute = number

    def _split_open_gaps(self, db: Database, now: int, wait: Callable[[float], object]) -> None:
        """A device that died during a partition would otherwise lack the rows before its death."""
        moment, found = max(0, now - _SETTLED), defaultdict(list)
        began, fetched = map(db.microseconds, ("gap_start", "fetched_until"))
        for number, name, start in db.run(
            f"SELECT att_conf_id, att_name, {began} FROM ska_gap "
            "JOIN ska_attribute USING (att_conf_id) JOIN att_conf USING (att_conf_id) "
            "WHERE spool = ? AND gap_end IS NULL AND gap_start < ? "
            f"AND {began} - {fetched} = {MARGIN:d}",
            self._spool,
            db.time(moment),
        ):
            found[facility_of(name)].append(Gap(number, name, start, moment - MARGIN, moment))
        facilities, first_asked, self._first_asked = Facilities(db), self._first_asked, {}
        for facility in self._progress:
            pause, due = self._unanswered.get(facility, (_SURVEY_PERIOD, 0.0))
            rest = found[facilities.stored_name(facility)]
            while rest and time.monotonic() >= due:
                try:
                    answers = self._ask(facility, rest[: self._at_once])
                except UnreachableError:  # Each try can cost a time-out, for which others wait.
                    pause = min(2 * pause, _LONGEST_SURVEY_PAUSE)
                    self._unanswered[facility] = pause, time.monotonic() + pause
                    break
                for gap, answer in zip(rest, answers, strict=False):
                    last = answer.events[-1] if answer and answer.events else None
                    asked = first_asked.get(key := (gap.id, gap.start), now)
                    if last and last.is_failure:
                        gaps.split(db, self._spool, gap, last)
                    elif last and last.quality == Quality.INVALID and last.time > gap.start:
                        # The last event of an attribute that is removed has no error.
                        gaps.split(db, self._spool, gap, last._replace(error="it has no value"))
                    elif last and moment <= asked:  # It may have died since that moment.
                        self._first_asked[key] = asked
                    elif not answer or answer.until is not None:
                        gaps.split(db, self._spool, gap, None)
                rest = rest[len(answers) :]
                if wait(_COST_OF_A_QUESTION * len(answers) / self._rate):
                    return

    def turn(self, db: Database, wait: Callable[[float], object]) -> bool:
        """Fetch a page from each facility that is due, and say whether there was any."""
        gaps_of = f"ska_gap JOIN ska_attribute USING (att_conf_id) JOIN {layout_of(db).attributes}"
        own = f"FROM {gaps_of} USING (att_conf_id) WHERE spool = ? AND gap_end IS NOT NULL"
        counts = dict(db.run(f"SELECT facility, COUNT(*) {own} GROUP BY facility", self._spool))
        facilities = Facilities(db) if counts else None
        stored = {
            each: name
            for each in self._progress
            if facilities and (name := facilities.stored_name(each).split("/")[2]) in counts
        }
        self.waiting = sum(counts[name] for name in set(stored.values()))
        self.problems = {each: text for each, text in self.problems.items() if each in stored}
        for each in self._progress.keys() - stored.keys():
            self._progress[each] = _Progress()
        for each, name in stored.items():
            progress = self._progress[each]
            if counts[name] > progress.gaps:  # A gap has ended, so the element may well be back.
                progress.pause, progress.due = _PERIOD, 0.0
            progress.gaps = counts[name]
        due = [each for each in stored if self._progress[each].due <= time.monotonic()]
        times = ", ".join(map(db.microseconds, ("gap_start", "gap_end", "fetched_until")))
        query = (
            f"SELECT att_conf_id, att_name, {times} {own} AND facility = ? "
            "AND (att_conf_id, gap_start) > (?, ?) ORDER BY att_conf_id, gap_start LIMIT ?"
        )
        for facility in due:
            progress = self._progress[facility]
            after = progress.after[0], db.time(progress.after[1])
            rows = db.run(query, self._spool, stored[facility], *after, self._at_once)
            try:
                cost = self._fetch(db, facility, [Gap(*row) for row in rows])
            except UnreachableError as error:
                self.problems[facility], cost = f"gaps in {facility} wait: {error}", 0
            if not cost:
                progress.pause = min(2 * progress.pause, _LONGEST_PAUSE)
                if progress.is_fruitful:
                    progress.pause = _PERIOD
                progress.after, progress.is_fruitful = (0, 0), False
                progress.due = time.monotonic() + progress.pause
            if wait(cost / self._rate):
                break
        return bool(due)

    def _fetch(self, db: Database, facility: str, found: list[Gap]) -> int:
        """Deal with some gaps, and give the cost in values. It is 0 at the end of a pass."""
        progress, problem, ready = self._progress[facility], self.problems.get(facility), []
        listings = catalogue.listings_of(db, (gap.name for gap in found))
        complete = excerpt.complete_until(db, listings.values())
        for gap in found:
            if problem and gap.end < (time.time() - GIVEN_UP_AFTER) * MICROSECONDS:
                self._log.warning("a gap in %s is given up: %s", gap.name, problem)
                self._fill(db, [(gap, None)])
            # Twice, as a stamp can be earlier than the time up to which its attribute was heard.
            elif complete.get(gap.name, 0) >= gap.end + 2 * MARGIN:
                ready.append(gap)
            else:
                progress.is_fruitful = True  # It is only seconds young.
        cost, last = _COST_OF_A_QUESTION * len(found), found[-1:]
        answers = self._ask(facility, ready) if ready else []
        if ready:
            self.problems.pop(facility, None)
        if len(answers) < len(ready):
            last = [ready[len(answers) - 1]]
        answered = []
        for gap, answer in zip(ready, answers, strict=False):
            if answer and answer.until is None:
                self.problems[facility] = f"gaps in {facility} wait for its Archiver to catch up"
                continue
            progress.is_fruitful = True
            answered.append((gap, answer))
            cost += sum(event.size for event in answer.events) if answer else 0
        if answered:
            self._fill(db, answered)
        for gap in last:
            progress.after = gap.id, gap.start
        return cost

    def _fill(self, db: Database, answered: Sequence[gaps.Answered]) -> None:
        """A page that the database refuses costs its own gap, and no other."""
        try:
            self.filled += gaps.fill(db, self._spool, answered)
        except BAD_DATA as error:
            if len(answered) > 1:
                for each in answered:
                    self._fill(db, [each])
                return
            ((gap, _),) = answered
            self._log.error("a gap in %s cannot be filled: %s", gap.name, error)
            gaps.fill(db, self._spool, [(gap, None)])

    def _ask(self, facility: str, found: list[Gap]) -> list[Excerpt | None]:
        """Take, for each gap, the answer of the Archiver that knows most of it."""
        questions = [Question(short_name(g.name), g.fetched_until, g.end + MARGIN) for g in found]
        answers: list[list[Excerpt | None]] = [[None] * len(found)]
        failure = None
        for archive in self._archives_of(facility):
            try:
                answers.append(archive.ask(questions, self._page))
            except UnreachableError as error:
                failure = error
            except BAD_DATA as error:
                failure = UnreachableError(f"an Archiver's answer cannot be read: {error!r}")
        best = [max(each, key=_worth) for each in zip(*answers, strict=False)]
        if not failure:
            self._unanswered.pop(facility, None)
            return best
        # The Archiver that did not answer may be the one that has it.
        if all(_worth(each) < 1 for each in best):
            raise failure
        return [each if _worth(each) >= 1 else Excerpt([], None) for each in best]


def _worth(answer: Excerpt | None) -> float:
    if answer is None:
        return -1
    return 0.5 if answer.until is None else sum(not each.is_failure for each in answer.events)
