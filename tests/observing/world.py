"""A subarray and a capability with their real logic, in one thread, among instruments in memory.

Only what touches Tango or the disk is replaced. Just before and just after each write to a record,
each booking and each request, `World.moment` can make something go wrong.
"""

import functools
import json
import logging
import math
import time
import types

from ska_elements.actions.language import parse_line
from ska_elements.formula.live import Board
from ska_elements.model import AdminMode, ElementError, Health, Reading, ResultCode
from ska_elements.model.health import worst
from ska_elements.model.task_queue import Submission, TaskQueue
from ska_elements.observing.capabilities import Capabilities
from ska_elements.observing.equipment import Components
from ska_elements.observing.holding import Holding
from ska_elements.observing.pool import Holdings, Pool
from ska_elements.observing.requirements import parse_requirement
from ska_elements.observing.sequence import Observation
from ska_elements.observing.table import GUIDELINES, SKA
from ska_elements.parsing.names import matcher

SUBARRAY, CAPABILITY = "t/subarray/1", "t/capability/1"
RX, DISH, BEAM, CLOCK = INSTRUMENTS = ("t/rx/1", "t/dish/1", "t/beam/1", "t/clock/1")
RESOURCES = (RX, DISH, BEAM)
ACTIONS = {
    SUBARRAY: [
        "Configure write */dish/* gain {gain}",
        "Configure call */dish/* start tracking",
        "EndObservation call */dish/* stop tracking",
        "Scan call */rx/* start {stream}",
        "Scan call */rx/* start recording-{id}",
        "Pause call */rx/* stop {stream}",
        "Continue call */rx/* start {stream}",
        *(
            f"{e} call */rx/* stop {w}"
            for e in ("EndScan", "Abort")
            for w in ("{stream}", "recording-{id}")
        ),
    ],
    # With no Abort, and with a field that a later configuration can leave out.
    CAPABILITY: [
        "Configure call */clock/* start {tone}",
        "EndObservation call */clock/* stop {tone}",
        "Scan call */beam/* start forming",
        "EndScan call */beam/* stop forming",
    ],
}
FULL = {"gain": 1, "stream": "x", "capabilities": {"Beams": {"tone": "a"}}}
SCHEMA = json.dumps({"properties": {"tone": {}, "instances": {}}})


class Killed(BaseException):
    """Ends whatever a killed process was doing."""


class Slot:
    def __init__(self, life, kind):
        self.life, self.key = life, (life.name, kind)

    def __str__(self):
        return self.key[1]

    def read(self):
        return self.life.world.stored.get(self.key)

    def write(self, text):
        world = self.life.world
        if world.moment(self.life) or self.key in world.unwritable:
            raise OSError("no space")
        world.stored[self.key] = text
        if world.moment(self.life):
            raise OSError("no answer")

    def set_aside(self):
        self.life.world.stored.pop(self.key, None)


class Life:
    """One life of a device. It is the logic's host, its other devices and its ledger."""

    maintenance = False
    log = logging.getLogger("world")

    def __init__(self, world, name):
        self.world, self.name, self.devices = world, name, self
        self.actions = [parse_line(line) for line in world.actions[name]]
        self.table = world.table if name == SUBARRAY else GUIDELINES
        self.requires = [parse_requirement(line) for line in world.requires.get(name, ())]
        self.board, self.last_action = Board(None), -math.inf
        self.board.steady, self.board.clock = time.monotonic, types.SimpleNamespace(now=time.time)
        self.running, self.killed, self.hooks = True, False, []
        self.values, self.parts, self.threads, self.timers, self.results = {}, {}, [], [], {}
        self.tasks = TaskQueue(lambda _, work: self.threads.append(work), self.show, self.log)
        self.tasks.replies_as_ska = self.table is SKA

    def start(self):
        if self.name == SUBARRAY:
            capabilities = Capabilities(self, ["Beams"], lambda: {"Beams": CAPABILITY})
            capabilities.search()
            self.equipment = Holding(self, Holdings(self.name, self), capabilities, lambda: None)
        else:
            self.equipment = Components(self, [CLOCK], ())
        slots = Slot(self, "file"), Slot(self, "marker")
        self.observation = Observation(self, self.equipment, *slots)
        if self.name == SUBARRAY and (not self.disabled or self.observation.is_unfinished):
            self.equipment.holdings.adopt()
        self.observation.recover()

    def submit(self, command, argument=None):
        observation = self.observation

        def check():
            if self.disabled and command != "Abandon":
                raise ElementError("NotAllowed", "it is disabled")
            observation.check(command, argument)

        work = functools.partial(observation.carry_out, argument=argument)
        begin = functools.partial(observation.begin, command)
        return self.tasks.submit(Submission(command, work, check, begin, urgent=command == "Abort"))

    def do(self, command, argument=None):
        """Carry a command out, and give its code and message."""
        reply = self.submit(command, argument)
        self.work()
        return self.results.get(reply.message, reply)

    def work(self):
        while self.threads and not self.killed:
            self.threads.pop(0)()

    def show(self, queued, running, finished):
        if finished and not self.killed:
            for entry in map(json.loads, finished[-3:]):
                self.results[entry["uid"]] = ResultCode(entry["result"][0]), entry["result"][1]

    @property
    def health(self):
        return worst(self.parts.values())

    # The host.

    @property
    def disabled(self):
        return self.world.modes[self.name].disables

    def publish(self, name, value):
        if not self.killed:
            self.values[name] = value
            if name == "obsState" and value.name in ("IDLE", "EMPTY"):
                self.world.note_idle(self.name)

    def set_health(self, part, health: Health):
        self.parts[part] = health
        self.values |= {"healthState": self.health.state, "healthInfo": self.health.reasons}

    def show_wait(self, task, formula):
        if formula:
            self.world.heard.append(f"wait {formula}")

    def with_inputs(self, job):
        job(self.board)

    def has_hook(self, event):
        return event in self.world.hooks

    def hook(self, event, task, *argument):
        self.hooks.append(event)
        if self.world.moment(self):
            raise ValueError("the hook failed")

    def later(self, seconds, job):
        self.timers.append(job)

    def watch(self, task, devices, driven):
        return ()

    def look(self, task):
        pass

    # The ledger.

    def entry(self, subarray):
        return self.world.pool.entry(subarray)

    def book(self, request, modes):
        if self.world.moment(self):
            raise ElementError("NoPool", "the master is away")
        self.world.pool.book(request, modes)
        if self.world.moment(self):
            raise ElementError("NoPool", "no answer")

    # Other devices.

    def admin_mode(self, device):
        if device in self.world.gone or not self.world.is_up(device):
            raise ElementError("API_CantConnectToDevice", "it cannot be reached")
        return self.world.modes[device]

    def memorized_admin_mode(self, device):
        return self.world.modes[device]

    def admin_modes(self, task, devices):
        return {name: self.world.modes[name] for name in devices if name not in self.world.gone}

    def read(self, device, attribute):
        self.admin_mode(device)
        return SCHEMA if "Schema" in attribute else self.world.lives[device].values.get(attribute)

    def find(self, pattern):
        return list(filter(matcher([pattern]), [*INSTRUMENTS, "t/dish/2", "t/wind/1"]))

    def readings(self, device, attributes):
        return [(self.world.reading(f"{device}/{name}"), ()) for name in attributes]

    def in_parallel(self, task, jobs, on_end=lambda *_: None):
        failures = {}
        for name in sorted(jobs, reverse=self.world.backwards):
            task.check()
            try:
                jobs[name]()
            except ElementError as error:
                failures[name] = error
            task.check()
            on_end(name, failures.get(name))
        return failures

    def write(self, task, device, name, words):
        if name == "adminMode":
            self.request(task, device, lambda: self.world.set_mode(device, AdminMode[words[0]]))
            return None
        before = self.world.gain
        self.request(task, device, lambda: setattr(self.world, "gain", words[0]))
        return [before]

    def call(self, task, device, name, words=()):
        world = self.world

        def instruct():
            world.heard.append(f"{device.split('/')[1]} {name} {words[0]}")
            if name == "start":
                world.running[device].add(words[0])
            elif words[0] in world.running[device] or not world.refuses_idle_stop:
                world.running[device].discard(words[0])
            else:
                raise ElementError("Refused", "it is not running")

        def command():
            other = world.lives[device]
            argument = words if name == "Abandon" else json.loads(words[0]) if words else None
            code, text = other.do(name, argument)
            if code in (ResultCode.STARTED, ResultCode.QUEUED, ResultCode.UNKNOWN):
                raise ElementError("OutcomeUnknown", text)
            if code is not ResultCode.OK:
                raise ElementError("Failed", text)

        self.request(task, device, command if device == CAPABILITY else instruct)

    def request(self, task, device, effect):
        task.check()
        if self.world.moment(self):
            raise ElementError("Refused", "it refuses")
        self.admin_mode(device)
        effect()
        if failure := self.world.moment(self):
            part_way = failure == "fail" and device != CAPABILITY
            raise ElementError("Failed" if part_way else "OutcomeUnknown", "it went wrong")


class World:
    def __init__(self, actions=ACTIONS, requires=(), table=GUIDELINES):
        self.requires, self.table, self.sensors = dict(requires), table, {}
        self.actions = dict(actions)
        self.running = {name: set() for name in INSTRUMENTS}
        """What each instrument has been told to start, and not to stop."""
        self.heard, self.gain, self.hooks = [], 0, ()
        self.modes = dict.fromkeys([*INSTRUMENTS, SUBARRAY], AdminMode.ONLINE)
        self.modes[CAPABILITY] = AdminMode.OFFLINE
        self.gone, self.unwritable, self.stored, self.lives = set(), set(), {}, {}
        self.pool = Pool(RESOURCES, {"Beams": 1})
        self.mishaps, self.moments, self.lies = {}, 0, []
        self.backwards = self.refuses_idle_stop = False
        self.settle()
        self.do("AssignResources", RESOURCES)

    @property
    def subarray(self):
        return self.lives[SUBARRAY]

    @property
    def state(self):
        return self.subarray.values["obsState"]

    def reading(self, name):
        value = self.sensors.get(name)
        return Reading.invalid("no link") if value is None else Reading.now(value)

    def sense(self, name, value):
        """Change a sensor, with an event."""
        self.sensors[name] = value
        for life in self.lives.values():
            life.board.update(name, self.reading(name))
        self.settle()

    def is_up(self, name):
        return name in INSTRUMENTS or (name in self.lives and self.lives[name].running)

    def still_running(self, names=INSTRUMENTS):
        return {name: set(self.running[name]) for name in names if self.running[name]}

    def note_idle(self, name):
        if running := self.still_running(INSTRUMENTS if name == SUBARRAY else (BEAM, CLOCK)):
            self.lies.append(f"{name} was IDLE with {running}")

    def moment(self, life):
        """Let the next mishap happen. The answer says whether the present request is to fail."""
        mishap, self.moments = self.mishaps.pop(self.moments, None), self.moments + 1
        if isinstance(mishap, tuple):
            self.strike(*mishap)
        if life.killed:
            raise Killed
        return mishap if isinstance(mishap, str) else None

    def strike(self, what, name):
        life = self.lives.get(name)
        if what == "vanish":
            self.gone.add(name)
        elif what in ("kill", "Init"):
            life.running, life.killed = False, life.killed or what == "kill"
            life.tasks.abort()
        elif what in AdminMode.__members__:
            self.set_mode(name, AdminMode[what])
        elif what == "AbortCommands":
            life.tasks.abort()
        elif life.running:
            life.submit(what)

    def set_mode(self, name, mode):
        before, self.modes[name] = self.modes[name], mode
        if name in self.lives and self.is_up(name) and mode.disables and not before.disables:
            self.lives[name].tasks.abort()
            self.lives[name].observation.deactivate()

    def do(self, command, argument=None, mishaps=(), name=SUBARRAY):
        """Send a command, with mishaps by the number of their moment, and let all come to rest."""
        self.mishaps, self.moments = dict(mishaps), 0
        result = self.lives[name].do(command, argument)
        self.settle()
        return result

    def settle(self):
        """Finish all work, and then start whatever has ended."""
        while busy := [life for life in self.lives.values() if life.threads and not life.killed]:
            busy[0].work()
        self.mishaps = {}
        for name in (CAPABILITY, SUBARRAY):
            if not self.is_up(name):
                self.lives[name] = Life(self, name)
                self.lives[name].start()

    def let_time_pass(self, mishaps=()):
        self.mishaps, self.moments = dict(mishaps), 0
        for life in self.lives.values():
            due, life.timers = life.timers, []
            for job in due:
                job()
        self.settle()
        self.subarray.equipment.holdings.settle()

    def restart(self, name, how="kill"):
        self.strike(how, name)
        self.settle()
