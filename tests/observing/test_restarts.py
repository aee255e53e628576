"""Whenever a subarray is IDLE, every instrument that it started has been stopped."""

import itertools
import logging

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from ska_elements.model import AdminMode, ObsState, ResultCode
from tests.observing.world import (
    BEAM,
    CAPABILITY,
    FULL,
    INSTRUMENTS,
    RESOURCES,
    RX,
    SUBARRAY,
    World,
)

IDLE, CONFIGURING, READY, SCANNING, PAUSED, ABORTED, FAULT = ObsState
OBSERVERS = (SUBARRAY, CAPABILITY)
BLOWS = [*itertools.product(["kill", "Init", "Abort", "AbortCommands", "OFFLINE"], OBSERVERS)]
BLOWS += itertools.product(["vanish", "MAINTENANCE"], INSTRUMENTS)
MISHAPS = [*BLOWS, "fail", "no reply"]
SCRIPT = [
    ("Configure", FULL),
    ("Reconfigure", {"stream": "y", "capabilities": {"Beams": {"tone": None}}}),
    ("Scan", {"id": 1}),
    ("Pause", None),
    ("Continue", None),
    ("EndScan", None),
    ("EndObservation", None),
    ("Configure", FULL),
    ("Scan", {"id": 2}),
    ("Abort", None),
    ("Reset", None),
]
NEXT = {
    IDLE: ["Configure", "Configure", "AssignResources"],
    READY: ["Scan", "Scan", "Reconfigure", "Configure", "EndObservation"],
    SCANNING: ["Pause", "EndScan", "Abort"],
    PAUSED: ["Continue", "EndScan", "Abort"],
    ABORTED: ["Reset", "Abort"],
    FAULT: ["Reset", "Reset", "ReleaseAllResources"],
}

mishaps = st.dictionaries(st.integers(0, 24), st.sampled_from(MISHAPS), max_size=3)
configurations = st.fixed_dictionaries(
    {"gain": st.integers(1, 2), "stream": st.sampled_from("xy")},
    optional={
        "capabilities": st.sampled_from(
            [FULL["capabilities"], {"Beams": {"tone": "b"}}, {"Beams": {}}, {}]
        )
    },
)


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def check(world):
    assert not world.lies
    if world.state is IDLE:
        assert not world.still_running()
    free = [name for name in RESOURCES if name not in world.pool.owners()]
    assert not world.still_running(free), "back in the pool"
    if world.state in (READY, SCANNING, PAUSED) and not world.subarray.disabled:
        assert world.subarray.values["currentConfiguration"]


def try_to_wind_down(world, trouble=()):
    for command in ("Abort", "Reset", "ReleaseAllResources"):
        world.do(command, None, trouble)
        check(world)


def check_that_reset_is_enough(world):
    """Once all works again there is a way back to IDLE, without giving anything up."""
    world.gone.clear()
    world.unwritable.clear()
    for name in (*INSTRUMENTS, SUBARRAY):
        world.set_mode(name, AdminMode.ONLINE)
    world.settle()
    if world.state not in (IDLE, FAULT):
        world.do("Abort")
    code, text = world.do("Reset")
    assert (code, world.state) == (ResultCode.OK, IDLE), text
    check(world)


class Night(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.world = World()
        self.scans = itertools.count()

    @initialize(backwards=st.booleans(), commands=st.sampled_from([3, 2, 1, 0, 4]))
    def begin(self, backwards, commands):
        self.world.backwards = backwards
        for command in SCRIPT[:commands]:
            self.world.do(*command)

    def argument(self, command, configuration):
        given = {"Scan": {"id": next(self.scans)}, "AssignResources": RESOURCES}
        return configuration if "onfigure" in command else given.get(command)

    @rule(
        choices=st.lists(st.tuples(st.integers(0, 29), mishaps), min_size=1, max_size=4),
        configuration=configurations,
    )
    def go_on(self, choices, configuration):
        for choice, trouble in choices:
            commands = NEXT[self.world.state]
            command = commands[choice % len(commands)]
            code, _ = self.world.do(command, self.argument(command, configuration), trouble)
            if command in ("EndScan", "Abort") and code is ResultCode.OK:
                assert not self.world.still_running([RX, BEAM])
            check(self.world)

    @rule(command=st.sampled_from(["Abort", "Reset", "EndScan", "EndObservation"]), trouble=mishaps)
    def command_the_capability_directly(self, command, trouble):
        self.world.do(command, None, trouble, CAPABILITY)

    @rule(blow=st.sampled_from(BLOWS), trouble=mishaps)
    def strike_between_commands(self, blow, trouble):
        self.world.strike(*blow)
        self.world.let_time_pass(trouble)

    @rule(trouble=mishaps)
    def put_back_in_service(self, trouble):
        self.world.let_time_pass(trouble)
        self.world.set_mode(SUBARRAY, AdminMode.ONLINE)

    @rule(blows=st.lists(st.sampled_from(BLOWS), min_size=1, max_size=2), trouble=mishaps)
    def strike_and_try_to_wind_down(self, blows, trouble):
        for blow in blows:
            self.world.strike(*blow)
        self.world.settle()
        try_to_wind_down(self.world, trouble)

    @rule()
    def mend_all_and_scan_anew(self):
        check_that_reset_is_enough(self.world)
        for command in [("AssignResources", RESOURCES), *SCRIPT[:3]]:
            self.world.do(*command)

    @rule(slots=st.sets(st.tuples(st.sampled_from(OBSERVERS), st.sampled_from(["file", "marker"]))))
    def break_or_mend_storage(self, slots):
        self.world.unwritable = slots

    @rule(name=st.sampled_from(OBSERVERS), text=st.sampled_from([None, "", '{"version": 2}']))
    def lose_a_record_for_a_while(self, name, text):
        stored = self.world.stored
        good, stored[name, "file"] = stored.get((name, "file")), text
        self.world.restart(name)
        try_to_wind_down(self.world)
        if stored[name, "file"] == text:
            stored[name, "file"] = good
        self.world.restart(name, "Init")

    @invariant()
    def idle_means_stopped(self):
        check(self.world)

    def teardown(self):
        try_to_wind_down(self.world)
        check_that_reset_is_enough(self.world)


def test_a_night_of_mishaps():
    Night.TestCase.settings = settings(max_examples=100, stateful_step_count=12)
    Night.TestCase().runTest()


@pytest.mark.parametrize(
    "mishap",
    [BLOWS[0], *(pytest.param(each, marks=pytest.mark.system) for each in (BLOWS[1], "fail"))],
    ids=str,
)
def test_one_mishap_at_each_moment_of_each_command(mishap):
    tried = 0
    for index, command in enumerate(SCRIPT):
        for moment in itertools.count():
            world = World()
            for earlier in SCRIPT[7 * (index >= 7) : index]:
                assert world.do(*earlier)[0] is ResultCode.OK
            world.do(*command, {moment: mishap})
            if world.moments <= moment:
                break
            tried += 1
            check(world)
            check_that_reset_is_enough(world)
    assert tried > 150


@pytest.mark.system
def test_any_two_blows_during_a_scan():
    for blows in itertools.combinations(BLOWS, 2):
        world = World()
        for command in SCRIPT[:3]:
            world.do(*command)
        for blow in blows:
            world.strike(*blow)
        world.settle()
        try_to_wind_down(world)
        check_that_reset_is_enough(world)
