"""The examples of docs/how-to/extending.md, run as they stand there."""

import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import entry_points

import pytest
import tango

from tests.harness import PATIENCE, ROOT, free_port, wait_until

# What the page says of the fixtures and does not show. It runs in the same process as the page's.
MORE_TESTS = """
import pytest
from tango import DevFailed, DevState
from tango.server import command

from ska_elements.devices import SecopBridge
from ska_elements.model import AdminMode


class Cryostat(SecopBridge):
    @command(dtype_in=float, dtype_out=float)
    def Ramp(self, rate):
        self.write_instrument("cryo:ramp", rate)
        self.write_instrument("types__enum", "reverse")
        return self.read_instrument("cryo_ramp")


def test_a_second_facility_from_a_dict(facility, simulator):
    where = {"Host": "127.0.0.1", "Port": simulator("secop").port}
    entry = {"class": "Cryostat", "adminMode": AdminMode.ONLINE, "properties": where}
    node = facility({"devices": {"lab/rx/1": entry}}, Cryostat).device("lab/rx/1", DevState.ON)
    assert (node.Ramp(7), node.Read("types:_enum")) == (7, "-1")
    with pytest.raises(DevFailed, match="below its minimum"):
        node.Ramp(0)


def test_mistakes_are_told(facility, simulator, tmp_path):
    (tmp_path / "lab.yaml").write_text("devices: {lab/rx/1: {class: KatcpBridg}}")
    with pytest.raises(AssertionError, match="lab.yaml:1.*KatcpBridge"):
        facility(tmp_path / "lab.yaml")
    with pytest.raises(AssertionError, match="--protocol"):
        simulator("katcp", "--protocol", 9)
"""


def write_examples(folder):
    page = (ROOT / "docs/how-to/extending.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    for block in blocks:
        (folder / re.match(r"# (\w+\.py)\n", block)[1]).write_text(block)


@pytest.mark.system
def test_a_team_runs_the_tests_with_no_other_plugin(tmp_path):
    write_examples(tmp_path)
    (tmp_path / "test_the_rest.py").write_text(MORE_TESTS)
    others = entry_points(group="pytest11").names - {"ska_elements.testing"}
    options = [f"-pno:{name}" for name in others]
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "TANGO_HOST")}
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={tmp_path / 'tmp'}", *options]
    ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (ran.returncode, "4 passed" in ran.stdout) == (0, True), ran.stdout + ran.stderr


def test_the_protocol(site):
    port = free_port()
    site.add("ThermometerBridge", "lab/thermometer/1", Host="127.0.0.1", Port=port)
    write_examples(site.folder)
    site.start(module="thermometer", cwd=site.folder)
    with socket.create_server(("127.0.0.1", port)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(PATIENCE)
        with server.accept()[0] as thermometer:
            thermometer.settimeout(PATIENCE)

            def answer(reply):
                request = thermometer.recv(100)
                thermometer.sendall(reply)
                return request

            thermometer.sendall(b"oops\n4.2\n")
            bridge = site.proxy("lab/thermometer/1", tango.DevState.ON)
            wait_until(lambda: bridge.probe_temperature == 4.2)
            assert bridge.badInputs == 1
            heard = pool.submit(answer, b"ok\n")
            bridge.period = 2
            assert (heard.result(), bridge.period) == (b"period 2\n", 2)
            heard = pool.submit(answer, b"no too cold\n")
            with pytest.raises(tango.DevFailed, match="too cold"):
                bridge.calibrate(1.5)
            assert heard.result() == b"calibrate 1.5\n"
    site.proxy("lab/thermometer/1", tango.DevState.UNKNOWN)
    assert bridge.read_attribute("probe_temperature").quality == tango.AttrQuality.ATTR_INVALID
