"""What is sent to stop the instruments, and what happens when it cannot be."""

import pytest

from ska_elements.model import AdminMode, HealthState, ObsState, ResultCode
from ska_elements.model.rollup import Tolerance
from ska_elements.observing.losses import Loss, Losses
from tests.observing.world import ACTIONS, BEAM, CAPABILITY, CLOCK, DISH, FULL, RX, SUBARRAY, World

IDLE, CONFIGURING, READY, SCANNING, PAUSED, ABORTED, FAULT = ObsState


def ok(world, *command):
    """Give what the instruments heard."""
    world.heard.clear()
    code, text = world.do(*command)
    assert code is ResultCode.OK, text
    return world.heard


def failed(world, *command):
    code, text = world.do(*command)
    assert code is ResultCode.FAILED, text
    return text


def scanning():
    world = World()
    ok(world, "Configure", FULL)
    ok(world, "Scan", {"id": 7})
    assert len(world.still_running()) == 4
    return world


def with_actions(*lines):
    return World({**ACTIONS, SUBARRAY: lines})


@pytest.mark.parametrize("gone", [RX, BEAM, CLOCK, CAPABILITY])
def test_what_is_gone_for_good_fails_reset_until_it_is_abandoned(gone):
    world = scanning()
    world.gone = {gone}
    code, text = world.do("Abort")
    assert (code is ResultCode.FAILED and gone in text) or gone == CLOCK  # which has no such line
    assert gone in failed(world, "Reset")
    assert set(world.still_running()) == ({BEAM, CLOCK} if gone == CAPABILITY else {gone})
    assert world.subarray.values["devicesToStop"] == [RX if gone == RX else CAPABILITY]
    assert "may still be running" in failed(world, "ReleaseAllResources")
    assert "t/rx/2 is not in this observation" in failed(world, "Abandon", ["t/rx/2", gone])
    assert world.state is FAULT
    ok(world, "Abandon", [gone])
    world.restart(SUBARRAY)
    assert ok(world, "Reset") == []
    ok(world, "ReleaseAllResources")
    assert (world.state, world.pool.owners()) == (IDLE, {})


@pytest.mark.parametrize("mode", [AdminMode.OFFLINE, AdminMode.MAINTENANCE])
@pytest.mark.parametrize("command", ["Pause", "EndScan", "Abort"])
def test_a_started_device_that_is_out_of_service_is_not_skipped(mode, command):
    world = scanning()
    world.set_mode(RX, mode)
    assert failed(world, command) == f"{RX}: stop cannot be sent while it is {mode.name}"


def test_a_command_fails_if_all_of_its_devices_are_out_of_service():
    world = with_actions("Scan call */rx/* start a")
    ok(world, "Configure", {})
    world.set_mode(RX, AdminMode.OFFLINE)
    assert failed(world, "Scan", {}) == f"no device is in service: {RX} is OFFLINE"


def test_going_offline_keeps_what_does_not_stop_and_tries_again():
    world = scanning()
    world.gone = {RX}
    world.set_mode(SUBARRAY, AdminMode.OFFLINE)
    world.settle()
    world.restart(SUBARRAY)
    world.let_time_pass()
    assert (world.state, world.pool.owners()[RX]) == (FAULT, SUBARRAY)
    world.gone.clear()
    world.let_time_pass()
    assert (world.state, world.pool.owners(), world.still_running()) == (IDLE, {}, {})


def test_refusing_to_end_a_scan_that_has_ended_does_not_fail_reset():
    world = scanning()
    world.refuses_idle_stop = True
    ok(world, "EndScan")
    world.restart(SUBARRAY)
    ok(world, "Reset")
    assert not world.still_running()


@pytest.mark.parametrize("edited", [[], ["Abort call */rx/* stop {renamed}"]])
def test_editing_the_actions_does_not_lose_the_way_to_stop(edited):
    world = scanning()
    world.actions[SUBARRAY] = edited
    world.restart(SUBARRAY, "Init")
    ok(world, "Reset")
    assert not world.still_running()


def test_a_corrected_action_is_used():
    world = with_actions("Scan call */rx/* start a", "Abort call */rx/* stop typo")
    ok(world, "Configure", {})
    ok(world, "Scan", {})
    world.actions[SUBARRAY] = ["Abort call */rx/* stop a"]
    world.restart(SUBARRAY, "Init")
    assert ok(world, "Reset") == ["rx stop a"]


def test_both_configurations_are_ended_after_an_interrupted_change():
    for moment in range(12):
        world = with_actions(
            "Configure call */rx/* start {s}", "EndObservation call */rx/* stop {s}"
        )
        ok(world, "Configure", {"s": "old"})
        world.do("Reconfigure", {"s": "new"}, {moment: ("kill", SUBARRAY)})
        if world.subarray.observation.configuration == {"s": "old"}:
            ok(world, "Reset")
            assert not world.still_running()
    assert world.state is READY


@pytest.mark.parametrize(
    ("lines", "refused"),
    [
        (["Scan call */rx/* start a", "Abort call */rx/* stop {stream}"], True),
        (["Scan call */rx/* start a", "EndScan call */rx/* stop {id}"], True),
        (["Scan call * start a", "Abort call * stop b", "Abort call * stop {stream}"], True),
        (["Scan call * start a", "Abort call * stop a", "Abort call * stop {id}"], False),
        (["Scan call * start a", "Scan call * start {s}", "Abort call * stop {s}"], False),
        (["Scan call */rx/* start a", "Abort call */dish/* stop {stream}"], False),
    ],
)
def test_a_scan_that_could_not_be_stopped_is_not_started(lines, refused):
    world = with_actions(*lines)
    ok(world, "Configure", {})
    code, text = world.do("Scan", {})
    assert (code is ResultCode.FAILED, "it is required, as" in text) == (refused, refused)
    assert (world.state, bool(world.heard)) == ((READY, False) if refused else (SCANNING, True))


def test_the_same_values_are_sent_again():
    world = World()
    ok(world, "Configure", FULL)
    assert ok(world, "Configure", FULL) == ["clock start a", "dish start tracking"]
    assert ok(world, "Reconfigure", {"gain": 1}) == ["dish start tracking"]
    assert ok(world, "Reconfigure", {"capabilities": FULL["capabilities"]}) == ["clock start a"]
    assert ok(world, "Reconfigure", {"id": 2}) == []


def test_a_lost_device_stops_scans_until_it_is_configured_again():
    world = World()
    ok(world, "Configure", FULL)
    world.subarray.observation.lose(DISH, "it started again")
    assert world.subarray.values["configurationProgress"] == 66
    assert f"{DISH} may have lost its settings" in failed(world, "Scan", {})
    world.backwards = True
    assert failed(world, "Reconfigure", {}, {2: "fail"}) == f"{DISH}: it refuses. It was reverted"
    assert world.subarray.health.state is HealthState.FAILED
    assert ok(world, "Reconfigure", {}) == ["dish start tracking"]
    assert world.subarray.health.state is HealthState.OK
    ok(world, "Scan", {"id": 1})


@pytest.mark.parametrize("mode", [AdminMode.OFFLINE, AdminMode.MAINTENANCE])
def test_a_device_that_configure_skipped_does_not_scan_when_it_is_back(mode):
    world = with_actions("Configure call * start set", "Scan call */rx/* start a")
    world.set_mode(RX, mode)
    ok(world, "Configure", {})
    world.subarray.observation.poll()
    assert world.subarray.health.state is HealthState.OK
    world.set_mode(RX, AdminMode.ONLINE)
    assert "out of service during Configure" in failed(world, "Scan", {})
    assert (world.state, world.subarray.health.state) == (READY, HealthState.FAILED)
    assert ok(world, "Reconfigure", {}) == ["rx start set"]
    assert ok(world, "Scan", {}) == ["rx start a"]


@pytest.mark.parametrize("restarts", [False, True])
def test_no_scan_is_started_while_a_capability_has_lost_settings(restarts):
    world = World()
    ok(world, "Configure", FULL)
    if restarts:
        world.restart(CAPABILITY)
    else:
        world.lives[CAPABILITY].observation.lose(CLOCK, "it started again")
    world.heard.clear()
    assert "Configure again" in failed(world, "Scan", {"id": 1})
    assert (world.state, world.heard) == (READY, [])
    assert "clock start a" in ok(world, "Reconfigure", {})
    ok(world, "Scan", {"id": 1})


@pytest.mark.parametrize("command", ["Pause", "Continue"])
def test_pause_and_continue_fail_if_their_only_line_lacks_a_field(command):
    world = with_actions("Scan call */rx/* start a", f"{command} call */rx/* stop {{stream}}")
    ok(world, "Configure", {})
    ok(world, "Scan", {})
    if command == "Continue":
        ok(world, "Pause")
    before = world.state
    assert failed(world, command).startswith(f"stream: it was not given, and {command} needs it")
    assert world.state is before


def test_what_a_hook_may_have_started_is_not_released_in_fault():
    world = with_actions()
    world.hooks = ["Scan"]
    ok(world, "Configure", {})
    ok(world, "Scan", {})
    world.restart(SUBARRAY)
    assert "may still be running" in failed(world, "ReleaseAllResources")
    ok(world, "Abandon", [RX, DISH, BEAM])
    ok(world, "ReleaseAllResources")


def test_losses_within_the_tolerance_or_without_settings_only_degrade():
    for tolerance, had_settings in [(Tolerance.parse("1"), True), (None, False)]:
        losses = Losses(tolerance)
        losses.watched = [RX, DISH, BEAM]
        losses.add(RX, Loss("", had_settings))
        assert losses.health().state is HealthState.DEGRADED
        losses.add(DISH, Loss("", True))
        assert losses.health().state is HealthState.FAILED


@pytest.mark.parametrize("name", [SUBARRAY, CAPABILITY])
@pytest.mark.parametrize("text", [None, "", "[]", '{"version": 2}', '{"version": 1}'])
def test_a_lost_record_gives_fault_until_it_is_back_or_abandoned(name, text):
    for remedy in ("restore", "abandon"):
        world = scanning()
        good, world.stored[name, "file"] = world.stored[name, "file"], text
        world.restart(name)
        assert world.lives[name].values["obsState"] is FAULT
        world.do("Abort")
        assert "it is not known what was started" in failed(world, "Reset")
        assert world.stored[name, "file"] == text
        if remedy == "restore":
            world.stored[name, "file"] = good
            world.restart(name, "Init")
        else:
            ok(world, "Abandon", [name])
        ok(world, "Reset")
        assert remedy == "abandon" or not world.still_running()
        world.restart(name)
        assert world.lives[name].values["obsState"] is IDLE


def test_an_observation_of_an_earlier_release_is_a_lost_record():
    world = scanning()
    world.stored.clear()
    world.restart(SUBARRAY)
    assert "the master has it as observing" in failed(world, "Reset")


def test_nothing_starts_and_all_stops_while_the_record_cannot_be_written():
    world = World()
    for slot in ("marker", "file"):
        world.unwritable = {(SUBARRAY, slot)}
        text = failed(world, "Configure", FULL)
        assert text == f"the observation cannot be stored in {slot}: no space. Nothing was changed"
        assert (world.heard, world.subarray.health.state) == ([], HealthState.DEGRADED)
    world.unwritable.clear()
    ok(world, "Configure", FULL)
    world.unwritable = {(SUBARRAY, "marker")}
    ok(world, "Scan", {"id": 1})
    world.unwritable = {(SUBARRAY, "file")}
    ok(world, "EndScan")
    assert "cannot be stored" in failed(world, "Scan", {"id": 2})
    ok(world, "EndObservation")
    world.restart(SUBARRAY)
    assert (world.state, world.still_running()) == (IDLE, {})


def test_without_a_hook_for_abort_that_of_end_scan_is_called():
    world = scanning()
    world.restart(SUBARRAY)
    ok(world, "Reset")
    assert world.subarray.hooks == ["EndScan", "Reset", "EndObservation"]


def test_every_value_that_configure_started_is_ended_once():
    world = with_actions("Configure call */rx/* start {s}", "EndObservation call */rx/* stop {s}")
    for stream in "abab":
        ok(world, "Configure", {"s": stream})
    assert len(world.subarray.observation._store.record.configurations) == 2
    assert ok(world, "EndObservation") == ["rx stop a", "rx stop b"]
