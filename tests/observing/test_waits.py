"""`wait` among a subarray's Actions, and Requires."""

import contextlib
import itertools
import re
import types

import pytest
from click.testing import CliRunner

from ska_elements.actions import waiting
from ska_elements.actions.language import EVENTS
from ska_elements.cli import main
from ska_elements.model import AdminMode, ElementError, HealthState, ResultCode, Task
from ska_elements.observing import configuring
from ska_elements.observing.requirements import parse_requirement
from ska_elements.observing.table import SKA
from tests.observing.world import ACTIONS, BEAM, CAPABILITY, DISH, FULL, RX, SUBARRAY, World

ON_TARGET, WIND = f"{DISH}/on_target", "t/wind/1/speed"
SCAN = ["Scan call */rx/* start data", "EndScan call */rx/* stop data"]


@pytest.fixture(autouse=True)
def fake_clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    clock.monotonic = clock.time = lambda: clock.now
    monkeypatch.setattr(waiting, "time", clock)
    monkeypatch.setattr(configuring, "time", clock)
    monkeypatch.setattr(Task, "sleep", lambda _, s: setattr(clock, "now", clock.now + s + 1e-6))


def make(actions, requires=(), **sensors):
    world = World({**ACTIONS, SUBARRAY: actions}, {SUBARRAY: requires})
    world.sensors = {ON_TARGET: True, WIND: 3.0, **sensors}
    return world


def do(world, *command, code=ResultCode.OK):
    world.heard.clear()
    result, text = world.do(*command)
    assert result is code, text
    return world.heard if code is ResultCode.OK else text


def fail(world, *command):
    return do(world, *command, code=ResultCode.FAILED)


def scanning(*arguments, configuration=None, **sensors):
    world = make(*arguments, **sensors)
    do(world, "Configure", configuration or {})
    do(world, "Scan", {})
    world.sense(ON_TARGET, True)
    world.sense(WIND, 3.0)
    world.heard.clear()
    return world


@pytest.mark.parametrize("backwards", [False, True])
def test_a_wait_comes_after_all_lines_above_it_and_before_all_below(backwards):
    world = make(
        [
            "Configure call */rx/* start lamp",
            "Configure wait t/dish/*/on_target within 5s",
            "Configure call */beam/* start b",
            f"Configure wait {WIND} < {{gain}} within 5s",
            "Configure call */dish/* start d",
            "Configure write */dish/* gain {gain}",
        ]
    )
    world.backwards = backwards  # t/dish/2 is not this subarray's, and cannot be read.
    assert do(world, "Configure", {"gain": 9}) == [
        "rx start lamp",
        "wait t/dish/*/on_target",
        "beam start b",
        f"wait {WIND} < 9",
        "dish start d",
    ]
    assert do(world, "Reconfigure", {"gain": 8})[:2] == [
        "wait t/dish/*/on_target",
        f"wait {WIND} < 8",
    ]


def test_a_configure_that_times_out_is_reverted():
    lines = [
        "Configure call */dish/* start slew",
        f"Configure wait {ON_TARGET} within 1min",
        "Configure call */rx/* start late",
        "EndObservation call */dish/* stop slew",
    ]
    world = make(lines, **{ON_TARGET: False})
    text = fail(world, "Configure", {})
    assert f"did not hold within 60 s: {ON_TARGET} is false. It was reverted" in text
    assert (world.state.name, world.still_running()) == ("IDLE", {})
    assert "rx start late" not in world.heard


def test_a_wait_that_lacks_one_of_its_fields_is_not_passed_over():
    world = make([f"Configure wait abs({WIND} - {{gain}}) < {{stream}} within 5s"])
    assert "gain: its wait needs stream too" in fail(world, "Configure", {"gain": 1})
    assert do(world, "Configure", {}) == []


def test_a_scan_and_its_capabilities_start_only_after_the_wait():
    world = make([f"Scan wait {ON_TARGET} within 5s", *SCAN], **{ON_TARGET: False})
    do(world, "Configure", {"capabilities": FULL["capabilities"]})
    assert "did not hold" in fail(world, "Scan", {})
    assert (world.state.name, world.heard) == ("READY", [f"wait {ON_TARGET}"])
    world.sensors[ON_TARGET] = True
    assert do(world, "Scan", {}) == [f"wait {ON_TARGET}", "beam start forming", "rx start data"]


STOW = [
    "Configure call */beam/* start power",
    "EndObservation call t/dish/1 stop tracking",
    "EndObservation wait t/dish/1/stowed within 5s",
    "EndObservation call */beam/* stop power",
]


def test_what_follows_a_failed_wait_is_held_back_until_the_device_is_abandoned():
    world = make(STOW)
    do(world, "Configure", {})
    world.restart(SUBARRAY)
    for _ in range(2):
        assert "stowed did not hold" in fail(world, "Reset")
        assert world.still_running() == {BEAM: {"power"}}
        assert world.subarray.values["devicesToStop"] == [BEAM, DISH]
    do(world, "Abandon", [DISH])
    assert do(world, "Reset") == ["beam stop power"]


@pytest.mark.parametrize("how", ["released", "offline"])
def test_a_device_that_is_not_driven_is_not_waited_for(how):
    world = make(STOW)
    if how == "released":
        do(world, "ReleaseResources", [DISH])
    else:
        world.set_mode(DISH, AdminMode.OFFLINE)
    do(world, "Configure", {})
    assert do(world, "EndObservation") == ["beam stop power"]


@pytest.mark.parametrize(
    ("line", "sensor", "value", "why"),
    [
        (f"SCANNING {ON_TARGET}", ON_TARGET, False, f"{ON_TARGET} is false"),
        ("scanning, paused: t/dish/*/on_target", ON_TARGET, None, f"{ON_TARGET}: no link"),
        ("SCANNING not any(t/wind/*/speed > {gain})", WIND, 20.5, f"{WIND} is 20.5"),
    ],
)
def test_a_broken_requirement_stops_the_scan(line, sensor, value, why):
    world = scanning([*SCAN, "Abort call */dish/* stop all"], [line], configuration={"gain": 15})
    assert world.state.name == "SCANNING"
    world.sense(sensor, value)
    assert (world.state.name, world.heard[0]) == ("FAULT", "rx stop data")
    assert "dish stop all" not in world.heard
    assert world.subarray.health.state is HealthState.FAILED
    assert f"but {why}. The scan was stopped" in world.subarray.health.reasons[0]
    do(world, "Reset")
    assert world.subarray.health.state is HealthState.OK


def test_abort_s_lines_stop_what_end_scan_s_do_not():
    lines = ["Scan call */rx/* start data", "Abort call */rx/* stop data"]
    world = scanning(lines, [f"SCANNING {ON_TARGET}"], configuration=FULL)
    world.sense(ON_TARGET, False)
    assert (world.state.name, world.still_running([RX, BEAM])) == ("FAULT", {})
    world = scanning(SCAN, [f"SCANNING {ON_TARGET}"])
    world.gone = {RX}
    world.sense(ON_TARGET, False)
    assert f"could not be stopped: {RX}" in world.subarray.health.reasons[0]


def test_a_state_is_not_entered_while_its_requirement_does_not_hold():
    world = make(SCAN, [f"SCANNING {ON_TARGET}", f"READY {WIND} < 15"], **{WIND: None})
    assert f"READY requires {WIND} < 15, but {WIND}: no link" in fail(world, "Configure", {})
    world.sensors = {WIND: 3.0, ON_TARGET: False}
    do(world, "Configure", {})
    assert "SCANNING requires" in fail(world, "Scan", {})
    assert (world.state.name, world.still_running()) == ("FAULT", {})


def test_a_requirement_counts_only_in_its_states_and_is_read_until_its_events_come():
    world = scanning(SCAN, [f"SCANNING {ON_TARGET}"])
    world.subarray.submit("EndScan")
    world.sense(ON_TARGET, False)
    assert world.state.name == "READY"
    world.sensors[ON_TARGET] = True
    do(world, "Scan", {})
    world.subarray.observation.poll()
    world.sensors[ON_TARGET] = False
    assert world.state.name == "SCANNING"
    world.subarray.observation.poll()
    world.settle()
    assert world.state.name == "FAULT"


def test_a_requirement_is_followed_again_after_a_command_that_changed_nothing():
    world = make([f"Scan wait {ON_TARGET} within 1s"], [f"READY {WIND} < 15"], **{ON_TARGET: False})
    do(world, "Configure", {})
    fail(world, "Scan", {})
    world.sense(WIND, 3.0)
    world.sense(WIND, 30.0)
    assert world.state.name == "FAULT"


def test_a_capability_does_not_believe_a_value_from_before_its_subarray_s_action():
    world = World({SUBARRAY: [], CAPABILITY: [f"Configure wait {ON_TARGET} within 60s"]})
    world.sensors[ON_TARGET] = True
    do(world, "Configure", {"capabilities": {"Beams": {}}})
    assert waiting.time.now == pytest.approx(3, abs=0.11)


def test_no_mishap_at_any_moment_leaves_an_instrument_running():
    """A night with waits, in which the dish leaves its target, and with one thing going wrong."""
    waits = [f"{event} wait t/dish/*/stowed within 1s" for event in EVENTS if event != "Pause"]
    actions = {**ACTIONS, SUBARRAY: [*ACTIONS[SUBARRAY][:5], *waits, *ACTIONS[SUBARRAY][5:]]}
    blows = [(what, SUBARRAY) for what in ("kill", "AbortCommands", "OFFLINE")]
    for step, moment, mishap in itertools.product(range(4), range(14), [*blows, "fail"]):
        world = World(actions, {SUBARRAY: [f"SCANNING {ON_TARGET}"]}, SKA)
        world.sensors = {ON_TARGET: True, f"{DISH}/stowed": True}
        script = [("Configure", FULL), ("Scan", {"id": 1}), None, ("ObsReset", None)]
        for at, command in enumerate(script):
            mishaps = {moment: mishap} if at == step else {}
            if command:
                with contextlib.suppress(ElementError):
                    world.do(*command, mishaps)
            else:
                world.sense(ON_TARGET, True)
                world.mishaps, world.moments = mishaps, 0
                world.sense(ON_TARGET, False)
                assert world.state.name != "SCANNING", (step, moment, mishap)
        world.set_mode(SUBARRAY, AdminMode.OFFLINE)
        world.settle()
        world.let_time_pass()
        outcome = (world.lies, world.still_running(), world.pool.owners())
        assert outcome == ([], {}, {}), (step, moment, mishap)


def look_at_the_capability(world):
    observation, capabilities = world.subarray.observation, world.subarray.equipment.capabilities
    capabilities.heard[CAPABILITY] = world.lives[CAPABILITY].values["obsState"]
    health = capabilities.judge(lambda: observation.state, observation.break_off)
    world.settle()
    return health


def test_a_capability_s_requirement_ends_its_subarray_s_scan_without_an_abort():
    actions = {**ACTIONS, SUBARRAY: [*SCAN, "Abort call */dish/* stop stowing"]}
    world = World(actions, {CAPABILITY: [f"SCANNING {ON_TARGET}"]})
    world.sensors[ON_TARGET] = True
    do(world, "Configure", {"capabilities": FULL["capabilities"]})
    do(world, "Scan", {})
    world.sense(ON_TARGET, True)
    world.heard.clear()
    world.sense(ON_TARGET, False)
    assert world.lives[CAPABILITY].values["obsState"].name == "FAULT"
    look_at_the_capability(world)
    assert (world.state.name, world.heard) == ("FAULT", ["beam stop forming", "rx stop data"])
    assert world.subarray.health.reasons == (
        f"{CAPABILITY}: SCANNING requires {ON_TARGET}, but {ON_TARGET} is false. "
        "The scan was stopped",
    )
    do(world, "Reset")
    assert world.still_running() == {}


def test_a_capability_that_restarts_leaves_its_subarray_scanning_and_failed():
    world = World()
    do(world, "Configure", FULL)
    do(world, "Scan", {"id": 1})
    world.restart(CAPABILITY)
    assert look_at_the_capability(world).state.name == "FAILED"
    assert world.state.name == "SCANNING"


def test_the_same_line_on_the_subarray_stops_its_scan_too():
    world = World(ACTIONS, {name: [f"SCANNING {ON_TARGET}"] for name in (SUBARRAY, CAPABILITY)})
    world.sensors[ON_TARGET] = True
    do(world, "Configure", FULL)
    do(world, "Scan", {"id": 1})
    world.sense(ON_TARGET, True)
    world.sense(ON_TARGET, False)
    assert world.state.name == "FAULT"
    assert "The scan was stopped" in str(world.subarray.health)
    do(world, "Reset")
    assert world.still_running() == {}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (ON_TARGET, "is not of the form STATE[,STATE] FORMULA"),
        (f"IDLE {ON_TARGET}", "STATE is one of READY, SCANNING, PAUSED"),
        (f"READY {WIND} <", "the formula ends too soon"),
    ],
)
def test_a_mistake_in_requires_is_named(line, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        parse_requirement(line)


def test_check_finds_mistakes_in_waits_and_requires(tmp_path):
    (path := tmp_path / "facility.yaml").write_text(
        """devices:
  a/sub/1:
    class: ElementSubarray
    adminMode: ENGINEERING
    properties:
      ConfigureFields: [az]
      Actions: |
        Configure wait abs(a/ap/*/az - {azz}) < 1 within 60s
        Pause call a/ap/* stop
        Scan wait a/ap/7/on_target and {scan_id} > 0 within 60s
      Requires: |
        PAUSED a/ap/*/on_target
        READY a/ap/*/scan == {scan_id}
"""
    )
    report = CliRunner().invoke(main, ["check", str(path)]).output
    assert "a/sub/1 starts in MAINTENANCE" in report
    assert re.findall(r"yaml:(\d+): (\w+ \w+ [^,]+)", report) == [
        ("8", "Actions uses {azz}"),
        ("9", "Actions has a line for Pause"),
        ("10", "Actions names a/ap/7"),
        ("12", "Requires has a line for PAUSED"),
        ("13", "Requires uses {scan_id}"),
    ]
