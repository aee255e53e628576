"""What the tests of subarrays share, and the obsState table as the manual gives it."""

import json
import re

from ska_elements.devices import wait_for_result
from ska_elements.model import ObsState, ResultCode
from tests.harness import PATIENCE, ROOT


def _documented_table():
    manual = (ROOT / "docs/reference/subarrays.md").read_text()
    head, _, *rows = (
        re.search(r"^\| Command \| IDLE .*?\n\n", manual, re.M | re.S)[0].strip().split("\n")
    )
    _, *states = (cell.strip() for cell in head.strip("|").split("|"))
    for row in rows:
        command, *cells = (cell.strip(" `") for cell in row.strip("|").split("|"))
        for state, cell in zip(states, cells, strict=True):
            outcome = ObsState[cell] if cell.isupper() else cell or "refused"
            yield (command, ObsState[state]), outcome


EXPECTED = dict(_documented_table())
"""For each command and state: the state that follows, `done` or `refused`."""


def send(device, command, *argument):
    given = [json.dumps(each) if isinstance(each, dict) else each for each in argument]
    return device.command_inout(command, *given)


def finish(device, reply):
    return wait_for_result(device, reply, PATIENCE)


def do(device, command, *argument):
    code, text = finish(device, send(device, command, *argument))
    assert code is ResultCode.OK, f"{command}: {code.name}: {text}"


def fail(device, command, *argument, code=ResultCode.FAILED):
    result = finish(device, send(device, command, *argument))
    assert result.code is code, result
    return result.message
