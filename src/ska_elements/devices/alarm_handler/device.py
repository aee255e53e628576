"""The Element and Central AlarmHandler."""

import functools
import json
import sqlite3
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import tango

from ska_elements.alarms import answers, operations, wire
from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.figures import Thresholds
from ska_elements.alarms.handler import Configuration, Handler
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.writer import Journal, Progress
from ska_elements.alarms.lifecycle import Actor
from ska_elements.alarms.names import INPUT_FAILURE, described_attribute
from ska_elements.alarms.notifications.message import Origin
from ska_elements.alarms.notifications.notifier import NotifySettings
from ska_elements.alarms.notifications.sender import ThreadSender, check_heartbeat, check_route
from ska_elements.alarms.rules.catalogue import (
    Catalogue,
    check_file,
    check_line,
    conflicts,
    likely_tags,
)
from ska_elements.alarms.rules.rule import split_fields
from ska_elements.alarms.rules.rulefile import parse_rule_value, read_rules
from ska_elements.devices.alarm_handler import elettra
from ska_elements.devices.alarm_handler.actuator import Actuator
from ska_elements.devices.alarm_handler.display import AlarmDisplay, alarm_point
from ska_elements.devices.alarm_handler.requests import Requests
from ska_elements.model import ElementError, Task
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name
from ska_elements.runtime.publish import definitions
from ska_elements.runtime.publish.declarations import command, query
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.marker import Marker
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscribe.discovery import AlarmSubscriber
from ska_elements.runtime.subscribe.inputs import NEW_INPUTS_TIME, Inputs

_SIGNED = "Add user=NAME and comment=TEXT for the journal."
_TAGS = f"Tags, each optionally with the occurrence that was seen, as LnaHot@12. {_SIGNED}"
_TAG = f"A tag. {_SIGNED} Separate with semicolons."
_TIMED = f"Tags, and optionally duration=10min. {_SIGNED}"


class AlarmHandler(AlarmDisplay):
    """Evaluates rules on events, and keeps each alarm's IEC 62682 state."""

    Rules = list_setting(str, "One rule a line: tag=NAME;formula=...", check=check_line)
    RuleFile = optional_setting(values.path, "A YAML or CSV file of rules.", check=check_file)
    RuleValues = list_setting(parse_rule_value, "NAME=VALUE, for a RuleFile that ends in .j2.")
    SubAlarmHandlers = list_setting(device_name, "The child handlers.")
    ElementMasters = list_setting(
        device_name, "Masters whose elements' handlers are child handlers, under the master's name."
    )
    InputFailureDelay = setting(
        values.duration(0, 3600), "Seconds before a failed input raises InputFailure.", "1"
    )
    StartupGrace = setting(
        values.duration(0, 3600),
        "Seconds after a start in which inputs may still be starting.",
        "30",
    )
    JournalEntries = setting(
        values.integer(10, 10**9), "The most entries kept, besides what people did.", "1000000"
    )
    JournalDays = setting(values.number(0.001, 36500), "Days for which entries are kept.", "400")
    ChatterCount = setting(values.integer(2, 1000), "Annunciations in a minute that chatter.", "3")
    FleetingTime = setting(values.seconds, "Seconds within which a fleeting alarm returns.", "5")
    StaleTime = setting(values.duration(0.001, 1e9), "Seconds that make an alarm stale.", "86400")
    CommandTimeout = setting(values.seconds, "Seconds after which a command stops waiting.", "2.5")
    Notify = list_setting(
        str, "Who is told, one route a line: to=URL;priority=high;after=15min", check=check_route
    )
    ConsoleUrl = setting(str, "The console's address, for links.", "http://127.0.0.1:8600/")
    Heartbeat = optional_setting(
        str, "A URL that is called for as long as alarms are evaluated.", check=check_heartbeat
    )
    HeartbeatPeriod = setting(values.duration(1, 86400), "Seconds between those calls.", "60")

    SearchAlarm = elettra.SearchAlarm
    GetAlarmInfo = elettra.GetAlarmInfo
    StopAudible = elettra.StopAudible
    StopNew = elettra.StopNew
    ResetStatistics = elettra.ResetStatistics

    _live_settings = ("Rules", "RuleFile", "RuleValues")

    @classmethod
    def _for_server(cls, db: Any, server: str) -> type:
        """Have the alarms' attributes made in bulk. Two handlers would inherit each other's."""
        devices = list(db.get_device_name(server, cls.__name__))
        if len(devices) == 1:
            given = db.get_device_property(devices[0], ["Rules", "RuleFile", "RuleValues"])
            with suppress(ValueError):  # The device goes to FAULT, and says why.
                path = cls.RuleFile.load(given["RuleFile"])
                file = path and read_rules(path, dict(cls.RuleValues.load(given["RuleValues"])))
                tags = INPUT_FAILURE, *likely_tags(cls.Rules.load(given["Rules"]), file)
                points = (alarm_point(*described_attribute(tag)) for tag in tags)
                definitions.expect(cls.__name__, devices[0], points)
        return cls

    @staticmethod
    def conflicts(settings: Any) -> Iterable[tuple[str, int, str]]:
        """For `ska-elements check`: what is wrong with the rules taken together."""
        if isinstance(settings, AlarmHandler):
            return ()  # The base would FAULT, and one bad rule must not stop the others.
        return conflicts(settings.Rules, settings.RuleFile, dict(settings.RuleValues))

    def start(self, stack: ExitStack) -> None:
        worker = self.worker
        self.requests.timeout = self.CommandTimeout
        has_begun = False
        with suppress(tango.DevFailed):  # Alarms must work without the database.
            has_begun = self._marker.read() is not None
        self.requests.journal = journal = Journal(
            self.state_path("alarms.sqlite"), self.JournalEntries, self.JournalDays, has_begun
        )
        stack.callback(journal.close)
        self._inputs = stack.enter_context(Inputs(None, worker))
        self.actuator = Actuator(worker, self.log)
        stack.callback(self.actuator.close)
        configuration = Configuration(
            self.Rules,
            self.RuleFile,
            (*self.SubAlarmHandlers, *self.ElementMasters),
            self.InputFailureDelay,
            Thresholds(self.ChatterCount, self.FleetingTime, self.StaleTime),
            NotifySettings(
                ThreadSender(worker.soon),
                self.Notify,
                Origin(self.get_name(), self.ConsoleUrl),
                self.Heartbeat or "",
                self.HeartbeatPeriod,
                lambda: self._inputs.is_connected,
            ),
            rule_values=dict(self.RuleValues),
        )
        # Built here, so that the restored states are there before any client can read; the worker
        # is held meanwhile, since timers may already be due.
        built = threading.Event()
        worker.soon(built.wait)
        try:
            self.requests.handler = handler = Handler(self._inputs, journal, self, configuration)
            # It only adds to the rows. The journal itself reports a file that is bad or missing.
            with suppress(sqlite3.Error, *store.GARBLED), store.reading(journal.path) as file:
                handler.recall(functools.partial(store.read_episode, file))
        finally:
            built.set()

        def progressed(progress: Progress) -> None:
            nonlocal has_begun
            worker.soon(handler.journal_progressed, progress)
            if progress.last_id and not has_begun:
                has_begun = True
                self._marker.write_soon("version 1: the journal has begun")

        journal.start(progressed)
        stack.callback(self._stop, handler)

    def activate(self, stack: ExitStack) -> None:
        stack.callback(self.worker.soon, self._inputs.disconnect, "the alarm handler is disabled")
        subscriber = self.subscriber(
            functools.partial(AlarmSubscriber, masters=self.ElementMasters)
        )
        self.worker.soon(self._inputs.connect, stack.enter_context(subscriber), self.StartupGrace)
        assert self.requests.handler
        self.worker.soon(self.requests.handler.resume)
        stack.callback(self.worker.soon, self.requests.handler.pause)

    @command(dtype_in=str, doc_in=f"tag=NAME;formula=...;... {_SIGNED}")
    def Load(self, rule: str) -> None:
        host = self.caller()
        self.requests.change(lambda handler: handler.load(wire.decoded(rule), host, new=True))

    @command(dtype_in=str, doc_in=f"A whole rule, as for Load. The state is kept. {_SIGNED}")
    def Modify(self, rule: str) -> None:
        host = self.caller()
        self.requests.change(lambda handler: handler.load(wire.decoded(rule), host, new=False))

    @command(dtype_in=str, doc_in=_TAG)
    def Remove(self, tag: str) -> None:
        request = operations.read_request(list(split_fields(wire.decoded(tag))), self.caller())
        self.requests.change(lambda handler: handler.remove(request))

    @command(dtype_out=(str,), doc_out="A line for each alarm that was added, changed or removed.")
    def ReLoadAll(self) -> list[str]:
        """Read Rules and RuleFile anew. Alarms keep their states, and a mistake changes nothing."""
        done: list[str] = []
        self._reload(
            self._live_settings, lambda settings: done.extend(self._take_rules(settings, 1))
        )
        return done

    def _take_settings(self, settings: Any) -> None:
        self._take_rules(settings, NEW_INPUTS_TIME)

    def _take_rules(self, settings: Any, patience: float) -> list[str]:
        """`patience` is the seconds for which the old rules serve while new inputs are awaited."""
        if (handler := self.requests.handler) is None:
            raise ElementError("NotAllowed", "the handler is not running; see its Status")
        # Read and parsed on the request's thread, so that alarms are evaluated meanwhile.
        catalogue, path, actor = Catalogue(), settings.RuleFile, Actor(host=self.caller())
        file = read_rules(path, dict(settings.RuleValues)) if path else None
        catalogue.configure(settings.Rules, file)
        inputs = (n for rule in catalogue.rules.values() for f in rule.formulas for n in f.inputs)
        with self._inputs.prepared(inputs, patience):
            done = self.worker.submit(handler.reload, catalogue, actor).result()
        self.worker.submit(handler.refresh).result()
        self.requests.journal.flush(
            self.requests.timeout
        )  # A failure is in health, and the rules hold anyway.
        return done

    @command(dtype_in=(str,), doc_in=_TAGS)
    def Ack(self, tags: Sequence[str]) -> None:
        self._order("Ack", tags)

    @command(dtype_in=(str,), doc_in=_TIMED)
    def Shelve(self, tags: Sequence[str]) -> None:
        self._order("Shelve", tags)

    @command(dtype_in=(str,), doc_in=_TAGS)
    def Unshelve(self, tags: Sequence[str]) -> None:
        self._order("Unshelve", tags)

    @command(dtype_in=(str,), doc_in=_TIMED)
    def Silence(self, tags: Sequence[str]) -> None:
        self._order("Silence", tags)

    @command(dtype_in=str, doc_in=_TAG)
    def Disable(self, tag: str) -> None:
        self._order("Disable", tag)

    @command(dtype_in=str, doc_in=_TAG)
    def Enable(self, tag: str) -> None:
        self._order("Enable", tag)

    @command(dtype_in=(str,), doc_in=f"A tag, then NEW, ACK, SHELVED or NONE. {_SIGNED}")
    def SetAlarmPriority(self, items: Sequence[str]) -> None:
        self._order("SetAlarmPriority", items)

    @command(
        dtype_in=(str,),
        dtype_out=str,
        doc_in=f"One of {', '.join(operations.BY_COMMAND)}, then that command's items.",
        doc_out="JSON: for each alarm its tag, occurrence, state, result and note.",
    )
    def Operate(self, items: Sequence[str]) -> str:
        if not len(items) or items[0] not in operations.BY_COMMAND:
            raise ValueError(f"the first item is one of {', '.join(operations.BY_COMMAND)}")
        return json.dumps([outcome._asdict() for outcome in self._act(items[0], items[1:])[1]])

    @command(dtype_in=(str,), doc_in=f"duration=2h. {_SIGNED}")
    def MuteNotifications(self, items: Sequence[str]) -> None:
        request = self._untagged(items, timed=True)
        self.requests.change(
            lambda handler: handler.notifier.mute(request.seconds or 0, request.actor)
        )

    @command(dtype_in=(str,), doc_in=_SIGNED)
    def UnmuteNotifications(self, items: Sequence[str]) -> None:
        actor = self._untagged(items).actor
        self.requests.change(lambda handler: handler.notifier.unmute(actor))

    @long_running()
    def TestNotification(self, task: Task) -> str:
        """Send a test message on every Notify line, and fail unless each is delivered."""
        attempts = self.requests.ask(lambda handler: handler.notifier.test())
        outcomes = [(label, task.wait(failure)) for label, failure in attempts]
        report = "\n".join(f"{label}: {failure or 'delivered'}" for label, failure in outcomes)
        if not outcomes or any(failure for _, failure in outcomes):
            raise ElementError("NotDelivered", report or "the property Notify is not set")
        return report

    @command(dtype_in=str, dtype_out=str, doc_in="A tag.", doc_out="JSON: the whole rule.")
    @query
    def GetAlarmRule(self, tag: str) -> str:
        return json.dumps(self._describe(answers.rule_info, tag))

    @command(dtype_in=str, dtype_out=str, doc_in="A tag.", doc_out="JSON: the state and inputs.")
    @query
    def GetAlarmData(self, tag: str) -> str:
        # An engineer may have set a threshold or polling since we subscribed.
        inputs = self._describe(answers.data, tag)["inputs"]
        with self.waiting():
            self._inputs.refresh([item["name"] for item in inputs], self.requests.timeout / 2)
        return json.dumps(self._describe(answers.data, tag))

    @command(dtype_in=str, dtype_out=str, doc_in="A tag.", doc_out="JSON: cause and response.")
    @query
    def GetAlarmAdditionalInfo(self, tag: str) -> str:
        return json.dumps(self._describe(answers.additional_info, tag))

    @command(dtype_out=str, doc_out="JSON: the ISA-18.2 figures of the last day.")
    @query
    def GetAlarmStats(self) -> str:
        return json.dumps(self.requests.ask(Handler.statistics))

    @command(
        dtype_in=str,
        dtype_out=str,
        doc_in="JSON with any of tag, text, user, event, since, until, after, before and limit.",
        doc_out="JSON: a list of entries, oldest first.",
    )
    @query
    def GetJournal(self, text: str) -> str:
        wanted = store.parse_query(text)
        self.requests.ask(bool)
        with self.waiting():
            self.requests.journal.flush(self.requests.timeout / 2)
            try:
                with store.reading(self.requests.journal.path) as connection:
                    return json.dumps(store.read_entries(connection, wanted))
            except (sqlite3.Error, ValueError) as error:
                if store.is_damage(error):
                    self.requests.journal.found_damaged(error)
                    self.requests.journal.flush_soon()
                raise ElementError(
                    "JournalFailed", f"{self.requests.journal.path}: {error}"
                ) from None

    @functools.cached_property
    def requests(self) -> Requests:
        """The way to the handler's thread."""
        return Requests(self)

    @functools.cached_property
    def _marker(self) -> Marker:
        return Marker(self.get_name(), "lastJournalId")

    def _stop(self, handler: Handler) -> None:
        self.requests.handler = None
        # On the worker, so that whatever it still has in hand reaches the journal.
        with suppress(TimeoutError):
            self.worker.submit(handler.close).result(5)

    def _describe(
        self, form: Callable[[Engine, Alarm], dict[str, Any]], tag: str
    ) -> dict[str, Any]:
        return self.requests.ask(lambda handler: form(handler.engine, handler.engine.find(tag)))

    def _untagged(self, items: Sequence[str], timed: bool = False) -> operations.Request:
        request = operations.read_request(list(map(wire.decoded, items)), self.caller(), timed)
        if any(request.tags):
            raise ValueError("give only key=value items, such as duration=2h; a mute is for all")
        return request

    def _order(self, name: str, argument: str | Sequence[str]) -> None:
        operations.complain(*self._act(name, argument))

    def _act(
        self, name: str, argument: str | Sequence[str]
    ) -> tuple[operations.Request, list[operations.Outcome]]:
        action, timed = operations.BY_COMMAND[name]
        if isinstance(argument, str):
            items = list(split_fields(wire.decoded(argument)))
        else:
            items = list(map(wire.decoded, argument))
        request = operations.read_request(items, self.caller(), timed)
        outcomes = self.requests.change(
            lambda handler: action(handler.engine, request),
            lambda outcomes: "; ".join(operations.notes(outcomes)),
        )
        return request, outcomes
