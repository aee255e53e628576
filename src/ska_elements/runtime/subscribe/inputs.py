"""Feeds formulas from the subscriber: attributes, wildcards and the devices' adminModes."""

import concurrent.futures
import contextlib
import functools
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self

from ska_elements.alarms.names import NOT_ALARMS
from ska_elements.formula.cell import Cell
from ska_elements.formula.live import Board, Cancel, Timer
from ska_elements.formula.values import Lack, Unknown
from ska_elements.model import AdminMode, Reading, effective_mode
from ska_elements.model.admin_mode import mode_labelled
from ska_elements.parsing.names import facility_of, matcher
from ska_elements.runtime.changing import NEW_ATTRIBUTES
from ska_elements.runtime.subscribe.channel import Feed
from ska_elements.runtime.subscribe.device_search import DeviceSearch
from ska_elements.runtime.subscribe.stored_modes import StoredModeWatch
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker, start_thread

MAX_MATCHES = 10_000
NEW_INPUTS_TIME = 30.0
"""Seconds for which formulas that are being replaced serve, while new inputs are awaited."""
_MODES = tuple(AdminMode.__members__)


@dataclass(eq=False)
class _Device:
    stored: StoredModeWatch
    mode: Reading | None = None
    """The latest of its own adminMode."""
    users: set[Cell] = field(default_factory=set)
    patterns: set["_Pattern"] = field(default_factory=set)
    feeds: tuple[Feed, ...] = ()
    attributes: tuple[str, ...] | None = None
    silence: str = ""
    """Why its attributes are not known, once it has been asked."""


@dataclass(eq=False)
class _Pattern:
    cell: Cell
    devices: set[str] = field(default_factory=set)
    doubt: Unknown | None = None
    due: bool = False
    is_settled: bool = False
    """Whether it has heard from all its first devices. Later ones join when they have news."""
    joining: dict[str, Cell] = field(default_factory=dict)
    changing: set[str] = field(default_factory=set)


_open: set["Inputs"] = set()


def refresh_wildcards() -> None:
    """Have this process's wildcards look at the database, and wait until they have acted on it."""
    for inputs in _open.copy():
        with contextlib.suppress(concurrent.futures.CancelledError):
            inputs.search_now()


def _is_awaited(cell: Cell) -> bool:
    cells = (cell, *(cell.members or {}).values())
    return any(isinstance(c.value, Unknown) and c.value.lack is Lack.AWAITED for c in cells)


class Inputs(Board):
    """A board whose cells are real attributes. It subscribes to what its formulas name.

    It also follows each input device's adminMode, and searches the database for wildcards. Use it
    on the worker. Entering and leaving it is safe from any thread.
    """

    def __init__(self, subscriber: Subscriber | None, worker: Worker) -> None:
        super().__init__(self)
        self._subscriber = subscriber
        self._worker = worker
        self._feeds: dict[str, Feed] = {}
        self._watched: dict[str, _Device] = {}
        self._patterns: dict[str, _Pattern] = {}
        self._search = DeviceSearch(self._searched, functools.partial(worker.soon, self._found))
        self._closed = False
        self._grace: Timer | None = None
        if subscriber:
            subscriber.listeners.append(self._review)

    def __enter__(self) -> Self:
        _open.add(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _open.discard(self)
        self._closed = True
        self._search.close()

    def now(self) -> float:
        return time.time()

    def later(self, delay: float, function: Callable[[], object]) -> Timer:
        return self._worker.later(delay, lambda: self._closed or function())

    def steady(self) -> float:
        return time.monotonic()

    def is_behind(self, cell: Cell, moment: float) -> bool:
        feed = self._feeds.get(cell.name)
        return feed is not None and feed.is_behind(moment)

    def uncertainty(self, cell: Cell) -> float:
        feed = self._feeds.get(cell.name)
        return feed.uncertainty if feed else 0.0

    @property
    def is_connected(self) -> bool:
        return self._subscriber is not None

    def connect(self, subscriber: Subscriber, grace: float = 0) -> None:
        """Take up a subscriber, where there was none. Inputs have `grace` seconds to start."""
        self._subscriber = subscriber
        subscriber.listeners.append(self._review)
        if grace:
            self.begin_grace()
            self._grace = self.later(grace, self.end_grace)
        for cell in list(self.cells.values()):
            if cell.device:
                cell.cancel = self.open(cell)

    def disconnect(self, reason: str) -> None:
        """Do without the subscriber, which has been closed. Every input is awaited again."""
        self._subscriber = None
        patterns = self._patterns.values()
        self._feeds, self._watched, self._patterns = {}, {}, {}
        if self._grace:
            self._grace.cancel()
        cells = [cell for cell in self.cells.values() if cell.device]
        for cell in cells:
            cell.cancel = None
            cell.forget(reason)
        for pattern in patterns:
            self._end_joining(pattern, set(pattern.joining))
        for cell in cells:
            cell.notify()
        self.settled()

    def refresh(self, names: list[str], timeout: float) -> None:
        """Ask anew how some attributes are delivered. This blocks, so not on the worker."""
        deadline = time.monotonic() + timeout

        def ask() -> None:
            for name in names:
                if (feed := self._feeds.get(name)) and time.monotonic() < deadline:
                    before = self.delivery(name)
                    feed.refresh()
                    if self.delivery(name) != before:
                        self._worker.soon(self._revise)

        start_thread("refresh", ask).join(timeout)

    @contextlib.contextmanager
    def prepared(self, names: Iterable[str], timeout: float) -> Iterator[None]:
        """Hear from some inputs before a block, in which formulas go over to them with no break.

        This blocks, so not on the worker. An input that takes too long is not waited for.
        """
        owner = object()
        cells: list[Cell] = []

        def listen() -> None:
            cells.extend(
                self.listen(name, owner, lambda _: None) for name in set(names) if "/" in name
            )

        def is_waiting() -> bool:
            return self.is_connected and any(map(_is_awaited, cells))

        def release() -> None:
            for cell in cells:
                self.release(cell, owner)

        deadline = time.monotonic() + timeout
        self._worker.soon(listen)
        try:
            while self._worker.submit(is_waiting).result() and time.monotonic() < deadline:
                time.sleep(0.05)
            yield
        finally:
            self._worker.soon(release)

    def search_now(self) -> None:
        """Ask this facility's database, and wait for the effect. This blocks."""
        patterns = list(self._patterns.values())
        self._search.now({p.cell.device for p in patterns if not facility_of(p.cell.device)})
        for _ in range(2 if patterns else 0):  # What was found is matched in a job of its own.
            self._worker.submit(bool).result()

    def delivery(self, name: str) -> dict[str, bool]:
        if feed := self._feeds.get(name):
            return {"polled": feed.polled, "thresholded": feed.thresholded}
        return super().delivery(name)

    def open(self, cell: Cell) -> Cancel | None:
        if self._subscriber is None:
            return None
        if cell.members is not None:
            return self._open_pattern(cell)
        name = cell.name
        self._use(cell.device, cell)
        feed: Feed = self._subscriber.watch(
            name, lambda new: self.update(name, new, feed.labels, feed.happened)
        )
        self._feeds[name] = feed

        def cancel() -> None:
            self._feeds.pop(name).cancel()
            self._leave(cell.device, cell)

        return cancel

    def forget_matches(self, name: str) -> None:
        super().forget_matches(name)
        if pattern := self._patterns.get(name):
            self._rematch_soon(pattern)

    def _review(self) -> None:
        self._revise()
        self.set_doubts({name: feed.doubt for name, feed in self._feeds.items()})

    def _revise(self) -> None:
        self.revision += 1

    def _use(self, name: str, user: Cell) -> _Device:
        assert self._subscriber
        if name not in self._watched:
            stored = StoredModeWatch(self._subscriber, name, lambda: self._review_mode(name))
            device = self._watched[name] = _Device(stored)
            self.await_mode(name)
            # In this order, a device that answers has listed its attributes before its mode.
            device.feeds = (
                self._subscriber.watch_attributes(name, functools.partial(self._listed, device)),
                self._subscriber.watch(f"{name}/adminmode", functools.partial(self._moded, name)),
            )
        self._watched[name].users.add(user)
        return self._watched[name]

    def _leave(self, name: str, user: Cell) -> None:
        device = self._watched[name]
        device.users.discard(user)
        if not device.users:
            device.stored.cancel()
            for feed in self._watched.pop(name).feeds:
                feed.cancel()

    def _listed(self, device: _Device, attributes: tuple[str, ...]) -> None:
        device.attributes = attributes
        for pattern in device.patterns:
            self._rematch_soon(pattern)

    def _moded(self, name: str, reading: Reading) -> None:
        self._watched[name].mode = reading
        self._watched[name].stored.want(reading.value is None)
        self._review_mode(name)

    def _review_mode(self, name: str) -> None:
        device = self._watched[name]
        if (reading := device.mode) is None or device.stored.is_awaited:
            return
        # By label, since other projects number the modes differently.
        labels = dict(enumerate(device.feeds[1].labels or _MODES))
        label = labels.get(reading.value) if isinstance(reading.value, int) else None
        mode = mode_labelled(label or "")
        lacks_one = device.attributes and "adminmode" not in map(str.lower, device.attributes)
        if reading.value is None:
            mode = device.stored.mode(bool(lacks_one))
        else:
            mode = effective_mode(mode or AdminMode.ONLINE, reading.quality)
        device.silence = reading.reason or f"{name} has not listed its attributes"
        self.set_mode(name, mode)
        for pattern in device.patterns:
            self._rematch_soon(pattern)

    def _open_pattern(self, cell: Cell) -> Cancel:
        pattern = self._patterns[cell.name] = _Pattern(cell)
        if "*" in cell.device:
            pattern.doubt = Unknown(f"looking for {cell.device}", Lack.AWAITED)
            self._search.soon(cell.device)
        else:
            self._span(pattern, {cell.device})

        def cancel() -> None:
            self._end_joining(pattern, set(pattern.joining))
            self._span(self._patterns.pop(cell.name), set())

        return cancel

    def _span(self, pattern: _Pattern, devices: set[str]) -> None:
        for name in devices - pattern.devices:
            self._use(name, pattern.cell).patterns.add(pattern)
        for name in pattern.devices - devices:
            self._watched[name].patterns.discard(pattern)
            self._leave(name, pattern.cell)
        pattern.devices = devices
        self._rematch_soon(pattern)

    def _searched(self) -> set[str]:
        """On the search's thread."""
        patterns = list(self._patterns.values())
        return {p.cell.device for p in patterns if "*" in p.cell.device or p.changing}

    def _found(
        self, wanted: str, devices: set[str] | None, changing: set[str], problem: str
    ) -> None:
        if devices and wanted.split("/")[-3] != "dserver":
            devices = {name for name in devices if name.split("/")[-3] != "dserver"}
        if too_many := len(devices or ()) > MAX_MATCHES:
            devices, problem = None, f"more than {MAX_MATCHES:,} devices match"
        for pattern in list(self._patterns.values()):
            if pattern.cell.device != wanted:
                continue
            own = {name for name in changing if name.rpartition("/")[0] in (devices or ())}
            if own != pattern.changing:
                pattern.changing = own
                self._search.soon(wanted)  # and then regularly, to see the list end
                self._rematch_soon(pattern)
            # While the database is away, the devices that were last found stand.
            if devices is None and (too_many or pattern.doubt):
                pattern.doubt = Unknown(f"{wanted}: {problem}")
                self._rematch_soon(pattern)
            elif devices is not None and (pattern.doubt or devices != pattern.devices):
                pattern.doubt = None
                self._span(pattern, devices)

    def _rematch_soon(self, pattern: _Pattern) -> None:
        if not pattern.due:
            pattern.due = True
            self._worker.soon(self._rematch, pattern)

    def _rematch(self, pattern: _Pattern) -> None:
        pattern.due, name = False, pattern.cell.name
        if self._closed or self._patterns.get(name) is not pattern:
            return
        wanted = matcher([name.rpartition("/")[2]])
        doubts, found = [pattern.doubt] if pattern.doubt else [], set()
        forgetful = set()
        for device_name in sorted(pattern.devices):
            device = self._watched[device_name]
            if device.attributes is not None:
                attributes = {attribute.lower() for attribute in device.attributes}
                if attributes >= NOT_ALARMS:
                    # A handler's lists are no alarms, and its alarms go only when removed.
                    attributes -= NOT_ALARMS
                    forgetful.add(device_name)
                if f"{device_name}/{NEW_ATTRIBUTES}" not in pattern.changing:
                    found |= {f"{device_name}/{each}" for each in attributes if wanted(each)}
            elif not device.silence:
                if not pattern.is_settled:
                    doubts.append(Unknown(f"waiting for {device_name}", Lack.AWAITED))
            elif device_name not in self.modes:
                doubts.append(Unknown(device.silence))
        # An attribute that has gone is a missing input. To drop it could clear an alarm.
        for old in self.matches.get(name, ()):
            owner = old.rpartition("/")[0]
            if pattern.doubt or (owner in pattern.devices and owner not in forgetful):
                found.add(old)
        found -= pattern.changing
        if len(found) > MAX_MATCHES:
            found = set(sorted(found)[:MAX_MATCHES])
            doubts.append(Unknown(f"more than {MAX_MATCHES:,} attributes match {name}"))
        awaited = self._join(pattern, found) if pattern.is_settled else set()
        doubt = max(doubts, key=lambda doubt: doubt.lack, default=None)
        self.set_members(name, found - awaited, doubt)
        self._end_joining(pattern, pattern.joining.keys() - awaited)
        pattern.is_settled |= bool(found) and not any(d.lack is Lack.AWAITED for d in doubts)

    def _join(self, pattern: _Pattern, found: set[str]) -> set[str]:
        """Listen to new matches, and name those that have yet to be heard from.

        As members they would leave the formula without a result, whatever the others do meanwhile.
        """
        for name in found - (pattern.cell.members or {}).keys() - pattern.joining.keys():
            pattern.joining[name] = self.listen(
                name, pattern, lambda _: self._rematch_soon(pattern)
            )
        return {
            name for name in found & pattern.joining.keys() if _is_awaited(pattern.joining[name])
        }

    def _end_joining(self, pattern: _Pattern, names: set[str]) -> None:
        for name in names:
            self.release(pattern.joining.pop(name), pattern)
