"""The Element and Central Logger."""

import functools
import json
import math
import re
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.logger.elements import ElementLoggers
from ska_elements.devices.logger.levels import LevelSetter, read_request
from ska_elements.logs import consumer
from ska_elements.logs.history import History, Position
from ska_elements.logs.recent import Numbered, Recent, parse_query, to_json
from ska_elements.logs.record import Record, Target
from ska_elements.model import DataType, ElementError, Health, HealthState, Reading
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.server.settings import list_setting, setting

MAX_ELEMENTS = 1024
_EVENT_PERIOD = 0.1
_EVENT_RECORDS = 200
_MAX_HOPS = 4
_RELAYED = re.compile(r"\[\S+/\S+\] ")
_SET_LEVEL = {
    "dtype_in": "DevVarLongStringArray",
    "dtype_out": (str,),
    "doc_in": "Levels from 0 (OFF) to 5 (DEBUG), one or one each, and device names with *.",
    "doc_out": "The devices that were set.",
}


class Logger(ElementDevice):
    """Hears an element's devices or a telescope's elements, and keeps their recent records."""

    RecentRecords = setting(values.integer(10, 200_000), "Records kept in memory.", "10000")
    StoredRecords = setting(values.integer(10, 1_000_000), "Records kept on disk.", "200000")
    ElementMasters = list_setting(
        device_name, "For a central Logger: the masters of the elements whose records it collects."
    )
    CommandTimeout = setting(values.seconds, "Seconds that a command waits for devices.", "2.5")

    logRecords = published(
        DataType.STRING, "Log records", "The newest records, each as JSON.", shape=(_EVENT_RECORDS,)
    )
    receivedRecords = published(
        DataType.INT64, "Received records", "Records heard since the start.", unit="records"
    )
    elementLoggers = published(
        DataType.STRING,
        "Element Loggers",
        "The Loggers that ElementMasters name.",
        shape=(MAX_ELEMENTS,),
    )

    def __init__(self, tango_class: Any, name: str) -> None:
        # These outlast Init, which is often done to mend what the records are about.
        self._recent = {Target.ELEMENT: Recent(0), Target.CENTRAL: Recent(0)}
        self._repeats = consumer.Repeats()
        self._positions: dict[str, int] = {}
        self._setter = LevelSetter(name)
        self._received = 0
        self._fresh: deque[tuple[int, Record]] = deque(maxlen=_EVENT_RECORDS)
        self._keeping = threading.Lock()
        self._event_due = False
        self._elements: ElementLoggers | None = None
        super().__init__(tango_class, name)

    def start(self, stack: ExitStack) -> None:
        if len(self.ElementMasters) > MAX_ELEMENTS:
            raise ValueError(f"ElementMasters names more than {MAX_ELEMENTS} masters")
        for recent in self._recent.values():
            recent.capacity = self.RecentRecords
        self._stored = {
            Target.ELEMENT: self._open(stack, Target.ELEMENT, "logs", self.StoredRecords),
            Target.CENTRAL: self._open(stack, Target.CENTRAL, "central-logs", self.RecentRecords),
        }
        self._event_due = False
        self.publish("logRecords", ())
        self.publish("receivedRecords", self._received)

    def activate(self, stack: ExitStack) -> None:
        stack.callback(setattr, self, "_elements", None)
        self._elements = ElementLoggers(self, self._positions, self._take_fetched)
        stack.callback(self._elements.close)
        self._elements.follow(stack.enter_context(self.subscriber()), self.ElementMasters)

    @command(dtype_in=(str,), doc_in="For each record: ms, level, source, message, NDC, thread.")
    @query
    def Log(self, fields: Sequence[str]) -> None:
        self._in_service()
        for record, envelope in consumer.from_fields(fields):
            if envelope is None:
                self._take_plain(record)
            elif self._repeats.is_new(envelope):
                self._keep(record, envelope.targets)

    @command(
        dtype_in=str,
        dtype_out=str,
        doc_in="JSON with any of level, source, text, since, until, after, before and limit.",
        doc_out="JSON: records (oldest first), last, missed and more.",
    )
    @query
    def GetLogs(self, text: str) -> str:
        wanted = parse_query(text)
        self._in_service()
        with self.waiting():
            recent, stored = self._recent[wanted.target], self._stored[wanted.target]
            answer = recent.answer(wanted, stored)
            # Or a time whose records have been deleted would pass for a quiet one.
            if wanted.after is None and wanted.since > -math.inf and not answer["more"]:
                first = min(recent.first_time(), stored.first_time(), time.time())
                if wanted.since < first:
                    answer["begins"] = first
            return json.dumps(answer)

    @command(**_SET_LEVEL)
    def SetElementLoggingLevel(self, argument: Any) -> list[str]:
        return self._set_level(Target.ELEMENT, argument)

    @command(**_SET_LEVEL)
    def SetCentralLoggingLevel(self, argument: Any) -> list[str]:
        return self._set_level(Target.CENTRAL, argument)

    @command(**_SET_LEVEL)
    def SetStorageLoggingLevel(self, argument: Any) -> list[str]:
        return self._set_level(Target.STORAGE, argument)

    def _open(self, stack: ExitStack, target: Target, name: str, capacity: int) -> History:
        """Take up a target's file where the last run left it."""
        report = functools.partial(self._report_storage, name)
        history = History(self.state_path(f"{name}.sqlite"), capacity, self._logs.lose, report)
        stack.callback(history.close)
        last, positions = history.restore()
        self._recent[target].continue_after(last)
        self._positions = positions | self._positions
        return history

    def _in_service(self) -> ElementLoggers:
        if (elements := self._elements) is None:
            raise ElementError("NotAllowed", "the Logger is not in service; see its Status")
        return elements

    def _set_level(self, target: Target, argument: Any) -> list[str]:
        request = read_request(*argument)
        below, timeout = self._in_service().addresses(), self.CommandTimeout
        with self.waiting():
            return self._setter.set(target, request, below, timeout)

    def _take_plain(self, record: Record) -> None:
        """Do for a plain Tango device what ours do for themselves."""
        if record.source == self._logs.source:
            return  # It has itself as a Tango logging target, and has heard this already.
        chosen = self._setter.plain_levels(record.source)
        levels = self._logs.levels | {Target.ELEMENT: record.level} | chosen
        targets = frozenset(target for target in Target if record.level <= levels[target])
        if Target.STORAGE in targets:
            self._logs.store(record)
        self._keep(record, targets)

    def _take_fetched(self, records: list[Numbered], end: Position) -> None:
        for number, record in records:
            # Loggers that collect from each other would otherwise pass a record round for ever.
            if len(record.via) <= _MAX_HOPS and len(set(record.via)) == len(record.via):
                onward = [Target.CENTRAL] * (record.level <= self._logs.levels[Target.CENTRAL])
                position = Position(end.logger, number)
                self._keep(record, frozenset([Target.ELEMENT, *onward]), position)
        self._stored[Target.ELEMENT].put(end)

    def _report_storage(self, part: str, failure: str) -> None:
        self.set_health(part, Health(HealthState.DEGRADED, (failure,)) if failure else Health())

    def _keep(
        self, record: Record, targets: frozenset[Target], position: Position | None = None
    ) -> None:
        """A fetched record is stored with its position, or a restart could fetch it again."""
        with self._keeping:
            self._received += 1
            for target in targets & self._recent.keys():
                self._recent[target].add(record)
                numbered = self._recent[target].last, record
                if target is Target.ELEMENT:
                    self._fresh.append(numbered)
                if target is Target.ELEMENT and position is not None:
                    self._stored[target].put(numbered, position)
                else:
                    self._stored[target].put(numbered)
            if not self._event_due:
                self._event_due = True
                self.worker.later(_EVENT_PERIOD, self._show_fresh)
        # For a LogViewer, which attaches to this device as a Tango logging target.
        is_new = record.source != self._logs.source and not _RELAYED.match(record.message)
        if Target.ELEMENT in targets and is_new:
            text = f"[{record.source}] {record.message}"
            self._logs.tango_targets.offer(record.level, text, self._logs.lose)

    def _show_fresh(self) -> None:
        with self._keeping:
            fresh, self._event_due = list(self._fresh), False
            self._fresh.clear()
        self.publish("receivedRecords", self._received)
        if fresh:
            self.signals["logRecords"].update(Reading.now([json.dumps(to_json(*f)) for f in fresh]))
