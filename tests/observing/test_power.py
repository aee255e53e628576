import pytest

from ska_elements.model import AdminMode, ElementError, State, Task
from ska_elements.observing.power import Power, Progress, Switched, parse_stage, stages

COOLER, RX1, RX2, PLAIN = CHILDREN = ("t/cryo/1", "t/rx/1", "t/rx/2", "t/plain/1")
ORDER = [parse_stage("T/cryo/1"), parse_stage("t/rx/*, t/cryo/*")]


class Equipment:
    def __init__(self):
        self.calls, self.errors, self.shown = [], {}, []
        self.modes, self.memorized = dict.fromkeys(CHILDREN, AdminMode.ONLINE), {}

    def admin_modes(self, task, devices):
        return dict(self.modes)

    def memorized_admin_mode(self, device):
        return self.memorized[device]

    def call(self, task, device, name):
        self.calls.append(device)
        if device in self.errors:
            raise ElementError(self.errors[device], "no")

    def in_parallel(self, task, jobs, on_end):
        for name, job in jobs.items():
            try:
                job()
            except ElementError as error:
                on_end(name, error)
            else:
                on_end(name, None)

    def switch(self, present, goal, past_failures=False):
        self.power = Power(self, CHILDREN, ORDER, past_failures, self.shown.append)
        return self.power.switch(Task("any", 0), present, goal)


def test_the_first_line_that_matches_counts_and_the_rest_go_last():
    assert stages(CHILDREN, ORDER) == [[COOLER], [RX1, RX2], [PLAIN]]


@pytest.mark.parametrize(
    ("present", "goal", "first"),
    [
        (State.STANDBY, State.ON, COOLER),
        (State.OFF, State.STANDBY, COOLER),
        (State.ON, State.STANDBY, PLAIN),
        (State.UNKNOWN, State.OFF, PLAIN),
    ],
)
def test_the_direction(present, goal, first):
    equipment = Equipment()
    assert equipment.switch(present, goal).state is goal
    assert equipment.calls[0] == first
    assert [each.percent for each in equipment.shown] == [25, 50, 75, 100, 100]


@pytest.mark.parametrize(
    ("goal", "past_failures", "left"),
    [(State.OFF, False, COOLER), (State.OFF, True, None), (State.ON, True, PLAIN)],
)
def test_only_a_shutdown_can_go_past_a_failure(goal, past_failures, left):
    equipment = Equipment()
    equipment.errors[RX1] = "OutcomeUnknown"
    with pytest.raises(ElementError, match=f"failed for {RX1}: no") as caught:
        equipment.switch(State.STANDBY, goal, past_failures)
    assert caught.value.reason == "OutcomeUnknown"
    assert set(CHILDREN) - set(equipment.calls) == {left} - {None}
    assert str(caught.value).endswith(f"Not attempted: {left}" if left else "no")
    assert equipment.shown[-1].failed == (f"{RX1}: no",)


def test_children_out_of_service_or_without_the_command_are_no_witnesses():
    equipment = Equipment()
    equipment.modes[RX1], equipment.errors[PLAIN] = AdminMode.MAINTENANCE, "API_CommandNotFound"
    del equipment.modes[RX2]
    equipment.memorized[RX2] = AdminMode.NOT_FITTED
    assert equipment.switch(State.STANDBY, State.ON) == Switched(State.ON, (COOLER,))
    assert equipment.shown[-1] == Progress(100, (COOLER, PLAIN))
    assert equipment.power.is_done(State.ON, {COOLER: State.ALARM, PLAIN: None})
    assert not equipment.power.is_done(State.ON, {COOLER: None})


@pytest.mark.parametrize(
    ("was", "states", "now"),
    [
        (State.ON, {RX1: State.ON, RX2: State.MOVING, PLAIN: State.OFF}, State.ON),
        (State.ON, {RX1: State.ON}, State.ON),
        (State.ON, {RX1: State.ON, RX2: None}, State.UNKNOWN),
        (State.ON, {RX1: State.INIT, RX2: State.FAULT}, State.UNKNOWN),
        (State.ON, {RX1: None, RX2: State.OFF}, State.STANDBY),
        (State.OFF, {RX1: State.OFF, RX2: State.OFF}, State.OFF),
        (State.OFF, {RX1: State.OFF, RX2: State.ON}, State.STANDBY),
    ],
)
def test_a_remembered_state_needs_the_children_that_were_switched(was, states, now):
    state, why = Switched.from_lines(Switched(was, (RX1, RX2)).to_lines()).judge(states)
    assert state is now
    assert (RX2 in why) == (now is not was)


@pytest.mark.parametrize("lines", [[], ["FAULT"], ["rubbish", RX1]])
def test_an_unusable_record_is_that_of_a_new_master(lines):
    assert Switched.from_lines(lines).judge({RX1: None}) == (State.STANDBY, "")
