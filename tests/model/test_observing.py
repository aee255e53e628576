import pytest

from ska_elements.model import AlreadyDone, ElementError, ObsState
from ska_elements.observing.table import GUIDELINES, ObsMachine
from tests.devices.observing_site import EXPECTED


@pytest.mark.parametrize(("command", "state"), EXPECTED)
def test_every_command_in_every_state(command, state):
    machine, expected = ObsMachine(GUIDELINES, state.name), EXPECTED[command, state]
    if expected == "done":
        with pytest.raises(AlreadyDone):
            machine.check(command)
    elif expected == "refused":
        with pytest.raises(
            ElementError, match=f"{command} is not allowed in obsState {state.name}"
        ):
            machine.check(command)
    else:
        machine.check(command)
        machine.go(f"begin {command}")
        assert (machine.state == "CONFIGURING") == ("onfigure" in command)
        machine.go(f"end {command}")
    assert machine.state == (state if isinstance(expected, str) else expected).name


def test_the_expectations_cover_the_table():
    assert set(EXPECTED) == {(command, state) for command in GUIDELINES.rows for state in ObsState}
