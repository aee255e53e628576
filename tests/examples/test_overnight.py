"""Lives through the night of docs/how-to/overnight.md, with its escalation cut to 8 s."""

import json
import re
import sys
import time

import pytest

from ska_elements.devices import wait_for_result
from ska_elements.model import HealthState, ResultCode
from tests.facility.launched import Launched
from tests.harness import BIN, PATIENCE, ROOT, free_port, wait_until
from tests.mail import Mailbox, text_of
from tests.peers.positioner import SLEW

PAGE = (ROOT / "docs/how-to/overnight.md").read_text()
OPERATOR, ENGINEER = "operator@example.org", "engineer@example.org"


def mode(device):
    labels = device.get_attribute_config("mode").enum_labels
    return labels[device.read_attribute("mode").value]


def finish(device, reply):
    return wait_for_result(device, reply, SLEW + PATIENCE)


@pytest.mark.system
@pytest.mark.forked
def test_a_bad_night(tmp_path):
    with Launched(tmp_path / "site") as site, Mailbox() as mail:
        ports = {"7148": free_port(), "7147": free_port()}
        text = re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]
        text = re.sub("7147|7148", lambda found: str(ports[found[0]]), text)
        text = text.replace(":25?", f":{mail.port}?").replace("after=15min", "after=8s")
        (file := tmp_path / "night.yaml").write_text(
            re.sub(r"\w+\.example\.org", "127.0.0.1", text)
        )
        peer = site.run([sys.executable, "-m", "tests.peers.positioner", *ports.values()])
        peer.wait_for("listening")
        site.launch("up", file)
        names = ("wx/1", "ap/1", "rx/1", "subarray/1", "elt/alarms", "elt/master")
        weather, dish, receiver, subarray, alarms, master = (site.proxy(f"obs/{n}") for n in names)
        wait_until(lambda: master.healthState == HealthState.OK)

        def protection():
            return json.loads(alarms.protections[0])

        trial = site.run([BIN / "ska-elements", "alarms", "test-notification"])
        assert trial.popen.wait(PATIENCE) == 0, trial.output
        mail.wait(ENGINEER, "TEST")

        steps = re.findall(r"^\| `(\w+)` \| `(.+)` \| ([A-Z]+) \|$", PAGE, re.MULTILINE)
        assert len(steps) == 3
        for name, argument, state in steps:
            began, given = time.monotonic(), json.loads(argument)
            reply = subarray.command_inout(name, given if isinstance(given, list) else argument)
            code, message = finish(subarray, reply)
            assert (code, subarray.obsState.name) == (ResultCode.OK, state), message
            if name == "Configure":
                assert dish.on_target
                assert time.monotonic() - began >= SLEW
                pointing = argument
        wait_until(lambda: mode(receiver) == "operate")

        weather.Request(["link", "0"])
        wait_until(lambda: subarray.obsState.name == "FAULT" and mode(receiver) == "standby")
        wait_until(lambda: "SCANNING requires obs/ap/1/on_target" in str(subarray.healthInfo))

        weather.Request(["blow", "20"])
        told = text_of(mail.wait(OPERATOR, "ALARM HighWind"))
        assert "obs/wx/1/wind = 20" in told
        assert "Response: See that the dish has stowed" in told
        wait_until(lambda: protection()["attempts"] > 1)
        assert protection()["state"] == "ACTING"

        weather.Request(["link", "1"])
        wait_until(lambda: protection()["state"] == "SAFE")
        assert mode(dish) == "stow"

        assert finish(subarray, subarray.Reset()).code == ResultCode.OK
        code, message = finish(subarray, subarray.Configure(pointing))
        assert code == ResultCode.FAILED
        assert "slew is inhibited" in message

        mail.wait(ENGINEER, "UNACKNOWLEDGED HighWind")
        alarms.Ack(["HighWind", "user=engineer"])
        for person in (OPERATOR, ENGINEER):
            mail.wait(person, "ACKNOWLEDGED HighWind")
        weather.Request(["blow", "5"])
        for person in (OPERATOR, ENGINEER):
            mail.wait(person, "RETURNED HighWind")
        assert (protection()["state"], mode(dish)) == ("ARMED", "stow")
