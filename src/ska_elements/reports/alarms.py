"""What a journal tells of a period: annunciations, protections, and when it cannot tell."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ska_elements.alarms.journal.store import DAMAGED, DOWN, UP
from ska_elements.alarms.protections.states import Event
from ska_elements.reports.sources import Entry, Journal
from ska_elements.reports.timeline import Period, Span

_UNACKNOWLEDGED = ("ALARM", "RETURNED_TO_NORMAL")
_ANNUNCIATED = (*_UNACKNOWLEDGED, "ACKNOWLEDGED")
_HIDDEN = {"SHELVED": "shelved", "OUT_OF_SERVICE": "out of service"}


@dataclass(slots=True)
class Annunciation:
    """One call for an operator, as things stood when the period ended."""

    tag: str
    priority: str
    raised: float | None
    """None if the journal no longer says. It may be before the period."""
    returned: float | None = None
    handled: float | None = None
    """When it stopped asking to be acknowledged."""
    handling: str = ""
    """The event that did that: `ack`, or one that hid or removed the alarm."""
    by: str = ""
    cleared: float | None = None
    """When it left the alarm list, or gave way to the next annunciation."""

    @property
    def time_to_acknowledge(self) -> float | None:
        if self.handling != "ack" or self.raised is None or self.handled is None:
            return None
        return max(0, self.handled - self.raised)


@dataclass(slots=True)
class Protection:
    """One time that a protection was triggered."""

    tag: str
    triggered: float | None
    cause: str
    confirmed: float | None = None
    ended: float | None = None
    is_safe: bool = False
    """Whether it stood confirmed when it, or the period, ended."""
    timeouts: int = 0
    losses: int = 0
    """How often the safe state was left again."""
    failed_attempts: int = 0
    last_failure: str = ""


@dataclass(slots=True)
class Hidden:
    """A time in which an alarm could not call anyone, or a protection could not act."""

    tag: str
    how: str
    start: float
    end: float
    by: str


@dataclass(frozen=True, slots=True)
class Alarms:
    handler: str
    unknown: list[Span]
    """When alarms may have gone unseen or unrecorded. They do not overlap."""
    annunciations: list[Annunciation]
    protections: list[Protection]
    hidden: list[Hidden]
    damage: list[str]


def alarms(journal: Journal, period: Period, disabled: Sequence[Span] = ()) -> Alarms:
    """`disabled` has the times in which the handler's adminMode kept it from checking."""
    entries = [entry for entry in journal.entries if entry["tag"] and entry["time"] < period.end]

    def reaches_in(*ends: float | None) -> bool:
        return any(end is None or end >= period.start for end in ends)

    return Alarms(
        journal.handler,
        _apart([*_unknown(journal, period), *disabled], period),
        [each for each in _annunciations(entries) if reaches_in(each.cleared)],
        [each for each in _protections(entries) if reaches_in(each.ended)],
        [each for each in _hidden(entries, period) if each.end > period.start],
        # Damage that was found later may have cost entries of the period.
        [entry["detail"] for entry in journal.entries if entry["event"] == DAMAGED],
    )


def actor(entry: Entry) -> str:
    return str(entry["user"] or entry["host"])


def _unknown(journal: Journal, period: Period) -> Iterable[Span]:
    if not journal.whole:
        yield Span(*period, None, f"the journal could not be read: {journal.failure}")
        return
    yield Span(period.start, journal.whole.start, None, "the journal does not reach back so far")
    # A first UP with no DOWN before it ends a time that began before the period.
    down: tuple[float, str] | None = period.start, "the handler was down"
    is_open = False
    for entry in journal.entries:
        if entry["event"] == DOWN and not is_open:
            down, is_open = (entry["time"], f"the handler was down: {entry['detail']}"), True
        elif entry["event"] == UP:
            if down:
                yield Span(down[0], entry["time"], None, down[1])
            down, is_open = None, False
    if down and is_open:
        yield Span(down[0], period.end, None, down[1])
    yield Span(journal.whole.end, period.end, None, "the journal ends here")


def _apart(spans: Iterable[Span], period: Period) -> list[Span]:
    """Cut spans to the period, and give an overlap to the one that began first."""
    kept, reached = [], period.start
    for span in sorted(spans, key=lambda span: span.start):
        start, end = max(span.start, reached), min(span.end, period.end)
        if start < end:
            kept.append(span._replace(start=start, end=end))
            reached = end
    return kept


def _annunciations(entries: Iterable[Entry]) -> list[Annunciation]:
    found: list[Annunciation] = []
    latest: dict[str, Annunciation] = {}
    waiting: defaultdict[str, list[Annunciation]] = defaultdict(list)
    for entry in entries:
        key, time = entry["tag"].lower(), entry["time"]
        event, before = entry["event"], entry["before"]
        state = "NORMAL" if event == "remove" else entry["state"]
        is_new = state == "ALARM" and before != "ALARM"
        if is_new or (key not in latest and before in _ANNUNCIATED):
            if (old := latest.get(key)) and old.cleared is None:
                old.cleared = time
            latest[key] = Annunciation(entry["tag"], entry["priority"], time if is_new else None)
            found.append(latest[key])
            if is_new or before in _UNACKNOWLEDGED:
                waiting[key].append(latest[key])
            else:
                latest[key].handling = "ack"
        if not (current := latest.get(key)):
            continue
        if event == "return" and current.returned is None:
            current.returned = time
        if state not in _UNACKNOWLEDGED:
            # One acknowledgement answers all the times that it came and went unanswered.
            for each in waiting.pop(key, ()):
                each.handled, each.handling, each.by = time, event, actor(entry)
        if state not in _ANNUNCIATED and current.cleared is None:
            current.cleared = time
    return found


def _protections(entries: Iterable[Entry]) -> list[Protection]:
    found: list[Protection] = []
    active: dict[str, Protection] = {}
    under_way = [each.value for each in (Event.CONFIRM, Event.LOSE, Event.TIME_OUT, Event.RELEASE)]
    for entry in entries:
        key, time, event = entry["tag"].lower(), entry["time"], entry["event"]
        if event == Event.TRIGGER.value:
            active[key] = Protection(entry["tag"], time, entry["detail"])
            found.append(active[key])
        elif key not in active and event in under_way:
            active[key] = Protection(entry["tag"], None, "")
            found.append(active[key])
        if not (current := active.get(key)):
            continue
        if event == Event.CONFIRM.value:
            current.confirmed, current.is_safe = current.confirmed or time, True
        elif event == Event.LOSE.value:
            current.losses, current.is_safe = current.losses + 1, False
        elif event == Event.TIME_OUT.value:
            current.timeouts += 1
        elif event == "actions failed":
            current.failed_attempts += 1
            current.last_failure = entry["detail"]
        elif event in (Event.RELEASE.value, Event.DISABLE.value):
            active.pop(key).ended = time
    return found


def _hidden(entries: Iterable[Entry], period: Period) -> list[Hidden]:
    found: list[Hidden] = []
    active: dict[tuple[str, str], Hidden] = {}
    turns = {
        "input failed": ("inputs", "blind"),
        "input restored": ("inputs", ""),
        Event.DISABLE.value: ("protection", "protection disabled"),
        Event.ENABLE.value: ("protection", ""),
    }
    for entry in entries:
        tag, time, event = entry["tag"], max(entry["time"], period.start), entry["event"]
        now = dict([("state", _HIDDEN.get(entry["state"], "")), *filter(None, [turns.get(event)])])
        if event == "remove":
            now = dict.fromkeys(("state", "inputs", "protection"), "")
        for aspect, how in now.items():
            key = tag.lower(), aspect
            if key in active and active[key].how != how:
                active.pop(key).end = time
            if how and key not in active:
                active[key] = Hidden(tag, how, time, period.end, actor(entry))
                found.append(active[key])
    return found
