"""A rule's `on_command` and `off_command`."""

import functools

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.display import Display
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.health import HealthParts
from ska_elements.alarms.journal import store
from ska_elements.alarms.names import key_of
from ska_elements.alarms.rules.rule import command_action, join_fields
from ska_elements.parsing.text import unescaped


class Commands:
    """Sends each once. A failure degrades health until the same command succeeds."""

    def __init__(self, display: Display, health: HealthParts) -> None:
        self._display, self._health = display, health
        self._failed: dict[str, str] = {}
        self._failures = 0
        display.publish("failedCommands", 0)

    def send(self, engine: Engine, alarm: Alarm, name: str) -> None:
        rule = alarm.rule
        values = (f"{name}={store.jsonable(reading.value)}" for name, reading in alarm.inputs())
        fields = {
            "name": rule.tag,
            "groups": "|".join(rule.group),
            "msg": rule.message,
            "values": ",".join(values),
            "formula": rule.formula.text,
            "url": rule.url,
        }
        ended = functools.partial(self._ended, engine, rule.tag, name)
        action = command_action(name)
        mode = engine.board.known_mode(action.devices)
        self._display.actuator.command(action, join_fields(fields.items()), mode, ended)

    def _ended(self, engine: Engine, tag: str, name: str, failure: str) -> None:
        self._failed.pop(name, None)
        if failure:
            self._display.log.error("%s, for alarm %s, failed: %s", name, tag, unescaped(failure))
            self._failed[name] = f"{name}, for {tag}: {failure}"
            self._failures += 1
            self._display.publish("failedCommands", self._failures)
        if alarm := engine.alarms.get(key_of(tag)):
            event, detail = (
                ("command failed", f"{name}: {failure}") if failure else ("command", name)
            )
            engine.record(alarm, event, detail)
        self._health.set("commands", list(self._failed.values()), "a command failed: ")
