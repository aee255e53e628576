"""ElementSubarray's table, on the real engine, against that of ska-tango-base 1.3.2."""

import pytest

from ska_elements.model import AdminMode, ElementError, ResultCode
from ska_elements.model.ska import SkaObsState
from ska_elements.observing.table import SKA
from tests.observing.world import DISH, FULL, RESOURCES, RX, SUBARRAY, World
from tests.peers.ska_child import OBS_TABLE, ObsState

ARGUMENTS = {
    "AssignResources": RESOURCES,
    "ReleaseResources": [DISH],
    "Configure": FULL,
    "Scan": {"id": 7},
}
# The commands that lead to each state from IDLE. The last is only begun if the state is its own.
WAYS = {
    "EMPTY": ["ReleaseAllResources"],
    "RESOURCING": ["AssignResources"],
    "IDLE": [],
    "CONFIGURING": ["Configure"],
    "READY": ["Configure"],
    "SCANNING": ["Configure", "Scan"],
    "ABORTING": ["Configure", "Scan", "Abort"],
    "ABORTED": ["Configure", "Scan", "Abort"],
    "RESETTING": ["Configure", "Scan", "Abort", "ObsReset"],
    "FAULT": ["Configure", "Scan"],
    "RESTARTING": ["Configure", "Scan", "Abort", "Restart"],
}


def world_in(state):
    world = World(table=SKA)
    for command in WAYS[state]:
        world.settle()
        world.subarray.submit(command, ARGUMENTS.get(command))
    if world.state.name != state:
        world.settle()
    if state == "FAULT":
        world.subarray.observation.fault("on purpose")
    assert world.state.name == state
    return world


def test_the_numbers_and_commands_are_those_of_ska():
    assert [(s.name, s.value) for s in SkaObsState] == [(s.name, s.value) for s in ObsState]
    assert set(WAYS) == set(ObsState.__members__)
    assert SKA.rows.keys() - {"Abandon"} == OBS_TABLE.keys()


@pytest.mark.parametrize("state", WAYS)
@pytest.mark.parametrize("command", OBS_TABLE)
def test_every_command_in_every_state(command, state):
    world, (allowed, during, goal) = world_in(state), OBS_TABLE[command]
    if state not in allowed.split():
        with pytest.raises(ElementError, match=f"{command} is not allowed in obsState {state}"):
            world.subarray.submit(command, ARGUMENTS.get(command))
        assert world.state.name == state
        return
    reply = world.subarray.submit(command, ARGUMENTS.get(command))
    assert (reply.code, world.state.name) == (ResultCode.STARTED, during or state)
    world.settle()
    assert world.subarray.results[reply.message][0] is ResultCode.OK
    holds_nothing = (state, command) == ("EMPTY", "ReleaseResources")
    assert world.state.name == ("EMPTY" if holds_nothing else goal)
    assert bool(world.pool.owners()) == (world.state.name != "EMPTY")
    assert not world.lies


def test_idle_is_empty_without_resources():
    world = world_in("IDLE")
    world.do("ReleaseResources", RESOURCES)
    assert world.state.name == "EMPTY"
    assert world.do("AssignResources", ["t/none/1"])[0] is ResultCode.FAILED
    assert world.state.name == "EMPTY"
    world.subarray.submit("AssignResources", [RX])
    world.do("Abort")
    world.do("ObsReset")
    assert (world.state.name, world.pool.owners()) == ("EMPTY", {})


def test_an_abort_that_does_not_stop_everything_is_a_fault_and_restart_keeps_the_resources():
    world = world_in("SCANNING")
    world.gone = {RX}
    for command in ("Abort", "Restart"):
        assert world.do(command)[0] is ResultCode.FAILED
        assert world.state.name == "FAULT"
        assert RX in world.pool.owners()
    world.gone = set()
    world.do("Restart")
    assert (world.state.name, world.still_running(), world.pool.owners()) == ("EMPTY", {}, {})


@pytest.mark.parametrize("state", [state for state in WAYS if state.endswith("ING")])
@pytest.mark.parametrize("blow", ["AbortCommands", "OFFLINE", "kill"])
def test_no_passing_state_is_left_standing(state, blow):
    world = world_in(state)
    world.restart(SUBARRAY, blow)
    if blow == "OFFLINE":
        assert (world.state.name, world.pool.owners()) == ("EMPTY", {})
        world.set_mode(SUBARRAY, AdminMode.ONLINE)
    elif (state, blow) != ("SCANNING", "AbortCommands"):
        assert world.state.name in ("IDLE", "ABORTED", "FAULT")
        if world.state.name != "IDLE":
            assert world.do("Restart")[0] is ResultCode.OK
        assert world.still_running() == {}
    assert not world.lies
