"""A whole handler on a fake clock, with inputs that a test sets."""

import heapq
import itertools
import json
import logging
from types import SimpleNamespace

from ska_elements.alarms import answers, operations
from ska_elements.alarms.handler import Configuration, Handler
from ska_elements.alarms.journal.file import Restored
from ska_elements.formula.live import Board
from ska_elements.model import Quality, Reading


class FakeClock:
    def __init__(self, time=1_800_000_000.0):
        self.time = time
        self._timers = []
        self._order = itertools.count()

    def now(self):
        return self.time

    def later(self, delay, function):
        job = [function]
        heapq.heappush(self._timers, (self.time + delay, next(self._order), job))
        return SimpleNamespace(cancel=job.clear)

    def jump(self, seconds):
        """As when the process is held up: timers fire late."""
        self.time += seconds
        self.advance(0)

    def advance(self, seconds):
        end = self.time + seconds
        while self._timers and self._timers[0][0] <= end:
            due, _, job = heapq.heappop(self._timers)
            self.time = max(self.time, due)
            if job:
                job[0]()
        self.time = end


class MemoryJournal:
    """Keeps facts as JSON, as the file does."""

    def __init__(self):
        self.facts, self.entries = {}, []

    def restore(self, since, is_sound):
        facts = {}
        for (kind, key), text in self.facts.items():
            facts.setdefault(kind, {})[key] = json.loads(text)
            assert is_sound(kind, key, facts[kind][key]), (kind, key, text)
        times = [entry.time for entry in self.entries] or [0]
        recent = [entry for entry in self.entries if entry.time >= since]
        return Restored(facts, recent, times[0], times[-1])

    def put(self, kind, key, value):
        if value is None:
            self.facts.pop((kind, key), None)
        else:
            self.facts[kind, key] = json.dumps(getattr(value, "_asdict", lambda: value)())

    def record(self, entry):
        self.entries.append(entry)

    def flush_soon(self):
        pass


class Rig:
    """Inputs are named `a` for `d/f/a/x`, or in full."""

    def __init__(self, *rules, journal=None, clock=None, **configuration):
        self.journal = journal or MemoryJournal()
        self.clock = clock or FakeClock()
        self.commands, self.history = [], {}
        self.attempts, self.faults = [], {}
        self.configuration = {"rules": rules, **configuration}
        self.restart()

    def restart(self, down=0, **configuration):
        """As kill -9 does: no timer fires, and nothing is tidied up."""
        self.configuration.update(configuration)
        self.clock = FakeClock(self.clock.time + down)
        self.board = Board(self.clock)
        self.shown, self.published, self.health = {}, {}, {}
        self.handler = Handler(self.board, self.journal, self, Configuration(**self.configuration))
        self.engine = self.handler.engine
        self.handler.resume()

    def set(self, name, value, at=None, quality=Quality.VALID, labels=()):
        self.board.update(full(name), Reading(value, at or self.clock.time, quality), labels)

    def fail(self, name, reason="it is not running"):
        self.board.update(full(name), Reading.invalid(reason, self.clock.time))

    def wait(self, seconds):
        self.clock.advance(seconds)

    def do(self, action, *items):
        request = operations.read_request(items, "desk", timed=True)
        outcomes = getattr(operations, action)(self.engine, request)
        self.handler.refresh()
        return outcomes

    def load(self, text, new=True):
        self.handler.load(text, "desk", new)

    def remove(self, tag):
        self.handler.remove(operations.read_request([tag], "desk"))

    def state(self, tag="A"):
        return self.shown[f"alarm{tag}"][0].name

    def quality(self, tag="A"):
        return self.shown[f"alarm{tag}"][1].name

    def read(self, attribute):
        self.handler.refresh()
        return self.published[attribute]

    def data(self, tag="A"):
        return answers.data(self.engine, self.engine.find(tag))

    def events(self, tag="A"):
        return [entry.event for entry in self.journal.entries if entry.tag == tag]

    # What the handler takes for its device.

    log = logging.getLogger("rig")

    def define_alarms(self, descriptions):
        self.shown = dict.fromkeys(descriptions)

    def add_alarm(self, name, description):
        self.shown[name] = None

    def remove_alarm(self, name):
        del self.shown[name]

    def show_alarm(self, name, state, quality):
        assert name in self.shown
        self.shown[name] = state, quality
        states = self.history.setdefault(name.removeprefix("alarm"), [])
        if states[-1:] != [state.name]:
            states.append(state.name)

    def publish(self, name, value):
        self.published[name] = value

    def set_health(self, part, health):
        self.health[part] = health

    @property
    def actuator(self):
        return self

    def command(self, action, text, mode, ended):
        self.commands.append((f"{action.devices}/{action.name}", text))

    def attempt(self, rule, modes, ended):
        attempt = SimpleNamespace(tag=rule.tag, at=self.clock.time, end=ended, abandoned=False)
        self.attempts.append(attempt)
        return lambda: setattr(attempt, "abandoned", True)

    def inspect(self, device, actions, ended):
        ended({each: self.faults[each.name] for each in actions if each.name in self.faults})


def full(name):
    return name if "/" in name else f"d/f/{name}/x"
