import itertools

import pytest

from ska_elements.model import AdminMode, ElementError, Health, HealthState, State
from ska_elements.model.control import ControlModel
from ska_elements.model.enums import ControlMode, SimulationMode


def running(admin_mode=AdminMode.ONLINE, state=State.ON):
    model = ControlModel(admin_mode, simulates=False)
    model.operating.go(state)
    return model


@pytest.mark.parametrize(("start", "goal"), list(itertools.product(AdminMode, AdminMode)))
def test_not_fitted_is_left_only_through_maintenance(start, goal):
    mode = running(start).adminMode
    if start is AdminMode.NOT_FITTED and goal not in (AdminMode.MAINTENANCE, start):
        with pytest.raises(ElementError, match="go to MAINTENANCE first"):
            mode.go(goal)
        assert mode.state is start
    else:
        mode.go(goal)
        assert mode.state is goal


@pytest.mark.parametrize(
    ("mode", "state", "health"),
    [
        (AdminMode.ONLINE, State.FAULT, HealthState.FAILED),
        (AdminMode.MAINTENANCE, State.FAULT, HealthState.FAILED),
        (AdminMode.OFFLINE, State.DISABLE, HealthState.UNKNOWN),
        (AdminMode.NOT_FITTED, State.DISABLE, HealthState.OK),
        (AdminMode.RESERVED, State.DISABLE, HealthState.OK),
    ],
)
def test_admin_mode_outranks_a_fault_but_status_still_tells_it(mode, state, health):
    model = running(mode)
    model.faults["start"] = "no such file"
    assert (model.state(alarming=True), model.health().state) == (state, health)
    assert "no such file" in model.status([])


def test_only_on_turns_to_alarm():
    assert running().state(alarming=True) is State.ALARM
    assert running(state=State.STANDBY).state(alarming=True) is State.STANDBY


def test_the_worst_part_decides_and_is_told_first():
    model = running()
    model.parts["a"] = Health(HealthState.UNKNOWN, ("silent",))
    model.parts["b"] = Health(HealthState.DEGRADED, ("warm",))
    assert model.health() == Health(HealthState.DEGRADED, ("warm", "silent"))


def test_each_device_and_each_mode_keeps_its_own_state():
    one, other = (ControlModel(AdminMode.ONLINE, simulates=True) for _ in range(2))
    goals = {
        "adminMode": AdminMode.OFFLINE,
        "controlMode": ControlMode.LOCAL,
        "simulationMode": SimulationMode.TRUE,
        "operating": State.ON,
    }
    for name, goal in goals.items():
        before = getattr(other, name).state
        getattr(one, name).go(goal)
        assert getattr(one, name).state is goal
        assert getattr(other, name).state is before is not goal
