import json
import time
from datetime import datetime

import pytest
import tango
from tango import DevState

from ska_elements.devices import wait_for_result
from ska_elements.model import AdminMode, ResultCode, SimulationMode
from tests.harness import PATIENCE, wait_until
from tests.peers.slow import Journal

OK, STARTED, QUEUED, FAILED, UNKNOWN, _, _, ABORTED = ResultCode
MODULE = "tests.peers.slow"


def result(device, reply):
    return wait_for_result(device, reply, PATIENCE)


def test_a_decorated_method_is_a_long_running_command(site):
    journal = Journal(site)
    site.add("Slow", "test/slow/a", Journal=journal.path)
    process, device = site.start(module=MODULE), site.proxy("test/slow/a", DevState.ON)
    finished = site.events("test/slow/a/lrcFinished")
    assert device.lrcQueue == device.lrcExecuting == device.lrcFinished == ()

    journal.switch("hold", "a").touch()
    first, second = device.Do("x"), device.Add([1, 2])
    assert (first[0][0], second[0][0]) == (STARTED, QUEUED)
    wait_until(lambda: json.loads(device.lrcExecuting[0]).get("progress") == 50)
    with pytest.raises(TimeoutError, match="Add is still to finish"):
        wait_for_result(device, second, 0.01)
    journal.switch("hold", "a").unlink()
    assert result(device, second) == (OK, "3")
    assert result(device, first) == (OK, "Do completed")

    due = time.time() + 1
    timed = device.ScheduleCommand([str(due), "add", "4", "5"])
    assert (timed[0][0], result(device, timed)) == (QUEUED, (OK, "9"))
    entry = json.loads(finished.wait(lambda event: len(event.value or ()) == 3).value[2])
    assert datetime.fromisoformat(entry["started_time"]).timestamp() >= due - 1e-6
    for words, text in [
        (["+9", "Add", "x"], 'Add: "x" is not a whole number'),
        (["+9", "Init"], "not a long-running command"),
        (["+9", "On", "1"], "takes no argument"),
    ]:
        with pytest.raises(tango.DevFailed, match=text):
            device.ScheduleCommand(words)
    timed = device.ScheduleCommand(["+900", "On"])
    device.FlushCommands()
    assert result(device, timed).code is ABORTED

    device.SetState("STANDBY")
    assert result(device, device.Do("x")) == (FAILED, "Do is not allowed in STANDBY")
    journal.switch("hold", "a").touch()
    for end in (
        lambda reply: device.AbortCommands(),
        lambda reply: device.CancelCommand(reply[1][0]),
        lambda reply: device.Init(),
        lambda reply: device.write_attribute("adminMode", AdminMode.OFFLINE),
    ):
        end(reply := device.On())
        assert result(device, reply).code is ABORTED
    assert result(device, device.On()) == (FAILED, "On is not allowed in DISABLE")

    device.adminMode = AdminMode.ONLINE
    reply = device.On()
    process.kill()
    site.start(module=MODULE)
    assert result(device, reply).code is UNKNOWN
    assert journal.take() == ["a x"]


def test_a_bridge_offers_its_operations_in_long_running_form(site):
    site.add("KatcpBridge", "test/rx/1", simulationMode=SimulationMode.TRUE, CommandTimeout=0.1)
    site.add("EchoBridge", "test/echo/1", Host="::1", StandbyOperation="on", OperationTimeout=1)
    site.start(module=MODULE)
    receiver, echo = site.proxy("test/rx/1", DevState.ON), site.proxy("test/echo/1", DevState.ON)
    assert result(receiver, receiver.StartOperation(["calibrate", "0.5"])) == (OK, "[]")
    for name in ("set-attenuation", "SET_ATTENUATION"):
        assert result(receiver, receiver.StartOperation([name, "3.4"])) == (OK, '["3.5"]')
    code, text = result(receiver, receiver.StartOperation(["set-attenuation", "99"]))
    assert code is FAILED and "99 is not between" in text
    with pytest.raises(tango.DevFailed, match="did you mean calibrate"):
        receiver.StartOperation(["calibrat"])
    slow, again = (receiver.StartOperation(["calibrate", "30"]) for _ in range(2))
    assert again[0][0] == QUEUED, "a repeated request is not the same request"
    receiver.AbortCommands()
    assert "the instrument may still carry out calibrate" in result(receiver, slow).message

    assert result(echo, echo.StartOperation(["Echo", "1", "2"])) == (OK, "[1, 2]")
    assert result(echo, echo.StartOperation(["hang"])).code is UNKNOWN
    assert result(echo, echo.StartOperation(["Standby"])).code is OK
    assert echo.state() == DevState.STANDBY
