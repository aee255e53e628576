"""An operator at the alarm desk, who knows what each alarm ought to show."""

import json
import time
from dataclasses import dataclass, field

import tango

from tests.campaign.plant import SOURCES

HANDLER = "trial/elt/alarms"
NORMAL, ALARM, ACKNOWLEDGED, RETURNED, SHELVED = range(5)


@dataclass
class Alarm:
    """IEC 62682's life cycle, written apart from the product's."""

    tag: str
    protocol: str
    is_active: bool = False
    state: int = NORMAL
    passed: set = field(default_factory=lambda: {NORMAL})
    """The states that it may have been seen in since all last agreed."""

    @property
    def attribute(self):
        return f"alarm{self.tag}"

    def follow(self, is_active):
        self.is_active = is_active
        rises = {NORMAL: ALARM, RETURNED: ALARM}
        returns = {ALARM: ALARM if "Latch" in self.tag else RETURNED, ACKNOWLEDGED: NORMAL}
        self._enter((rises if is_active else returns).get(self.state, self.state))

    def undergo(self, command):
        known = ACKNOWLEDGED if self.is_active else NORMAL
        self._enter(SHELVED if command == "Shelve" else known)

    def commands(self):
        return {SHELVED: ["Unshelve"], ALARM: ["Ack", "Ack", "Shelve"], RETURNED: ["Ack"]}.get(
            self.state, ["Shelve"]
        )

    def _enter(self, state):
        self.state = state
        self.passed.add(state)


class Desk:
    def __init__(self, plant, random):
        self._plant, self._random = plant, random
        self._worked = [Alarm(f"{p}{kind}", p) for p in SOURCES for kind in ("High", "Latch")]
        self.unattended = {source: Alarm(f"{source}Unattended", source) for source in SOURCES}
        """Nobody acts on these, so they show each change of their levels."""
        self.disturbed = dict.fromkeys(SOURCES, 0.0)
        """When each level last changed."""
        self._kept = [
            Alarm("katcpWaiting", "katcp"),
            Alarm("secopAcknowledged", "secop"),
            Alarm("mcsShelved", "mcs"),
        ]
        """So that every fault finds an alarm in each of these states."""
        for alarm in self._kept:
            alarm.follow(True)
        every = (*self._worked, *self.unattended.values(), *self._kept)
        self.alarms = {alarm.attribute: alarm for alarm in every}
        self.actions = 0
        self._handler = tango.DeviceProxy(HANDLER)
        self._shelves = {}
        self._journalled, self._journal_id = [], 0

    def begin(self):
        self._command("Ack", self._kept[1])
        self._command("Shelve", self._kept[2])

    def act(self):
        """Acknowledge, shelve or unshelve something."""
        waiting = [alarm for alarm in self._worked if alarm.state not in (NORMAL, ACKNOWLEDGED)]
        alarm = self._random.choice(waiting or self._worked)
        self._command(self._random.choice(alarm.commands()), alarm)

    def disturb(self, protocols):
        """Have one instrument's level cross its limit."""
        protocol = self._random.choice(protocols or SOURCES)
        level = 1.0 - self._plant.orders[protocol].level
        for alarm in (*self._worked, *self.unattended.values()):
            if alarm.protocol == protocol:
                alarm.follow(bool(level))
        self._plant.order(protocol, level=level)
        self.disturbed[protocol] = time.monotonic()

    def agree(self):
        for alarm in self.alarms.values():
            alarm.passed = {alarm.state}

    def missing_records(self):
        """Say which shelves have got another end, and which actions are not journalled."""
        for alarm in self.alarms.values():
            if alarm.state == SHELVED:
                until = self._end_of_shelf(alarm)
                if abs((until or 0) - self._shelves[alarm.tag]) > 1:
                    yield f"the shelf of {alarm.tag} ends {until}, not {self._shelves[alarm.tag]}"
        query = json.dumps({"after": self._journal_id, "limit": 5000})
        for entry in json.loads(self._handler.GetJournal(query)):
            self._journal_id = entry["id"]
            if entry["user"] == "campaign":
                self._journalled.append(int(entry["comment"]))
        if self._journalled != list(range(self.actions)):
            yield f"of {self.actions} actions the journal ends in {self._journalled[-5:]}"

    def reread_journal(self):
        self._journalled, self._journal_id = [], 0

    def _command(self, command, alarm):
        words = [alarm.tag, "user=campaign", f"comment={self.actions}"]
        before = alarm.state
        self.actions += 1
        alarm.undergo(command)
        try:
            self._handler.command_inout(command, words + ["duration=20h"] * (command == "Shelve"))
        except tango.DevFailed as error:
            if error.args[0].reason != "JournalFailed":
                # Or the faults that follow would fail too.
                alarm.state, self.actions = before, self.actions - 1
            raise
        if command == "Shelve":
            self._shelves[alarm.tag] = self._end_of_shelf(alarm)

    def _end_of_shelf(self, alarm):
        return json.loads(self._handler.GetAlarmData(alarm.tag))["shelved_until"]
