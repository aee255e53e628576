"""The examples of docs/how-to/extending.md, run as they stand there."""

import re
import socket

import pytest
import tango

from ska_elements.model import HealthState
from tests.harness import PATIENCE, ROOT, free_port, wait_until


def serve_example(site, number):
    page = (ROOT / "docs/how-to/extending.md").read_text()
    (site.folder / "example.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[number])
    site.start(module="example", cwd=site.folder)


def test_the_device(site):
    site.add("Heater", "lab/heater/1", MaxPower=50)
    serve_example(site, 0)
    heater = site.proxy("lab/heater/1", tango.DevState.ON)
    heater.Heat(50)
    assert (heater.power, heater.healthState) == (50, HealthState.DEGRADED)
    with pytest.raises(tango.DevFailed, match="51 W is more than 50 W"):
        heater.Heat(51)


def test_the_protocol(site):
    port = free_port()
    site.add("ThermometerBridge", "lab/thermometer/1", Host="127.0.0.1", Port=port)
    serve_example(site, 1)
    with socket.create_server(("127.0.0.1", port)) as server:
        server.settimeout(PATIENCE)
        with server.accept()[0] as thermometer:
            thermometer.sendall(b"oops\n4.2\n")
            bridge = site.proxy("lab/thermometer/1", tango.DevState.ON)
            wait_until(lambda: bridge.probe_temperature == 4.2)
            assert bridge.badInputs == 1
            bridge.zero()
            assert thermometer.recv(10) == b"zero\n"
    site.proxy("lab/thermometer/1", tango.DevState.UNKNOWN)
    assert bridge.read_attribute("probe_temperature").quality == tango.AttrQuality.ATTR_INVALID
