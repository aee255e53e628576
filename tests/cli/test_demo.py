"""The demo, from this environment or from the one whose scripts are in SKA_ELEMENTS_INSTALLED."""

import json
import os
import re
import signal
from itertools import groupby
from pathlib import Path
from urllib.request import urlopen

import pytest
from tango import AttrQuality, DevState

from ska_elements.model import HealthState
from tests.facility.launched import Launched, children
from tests.harness import BIN, PATIENCE, free_port, wait_until

SCRIPTS = Path(os.environ.get("SKA_ELEMENTS_INSTALLED", BIN))


@pytest.mark.forked
def test_the_demo_is_healthy_and_its_advice_works_when_pasted(tmp_path):
    (tmp_path / "tmp").mkdir()
    with Launched(tmp_path / "site") as site:
        environment = {"TMPDIR": str(tmp_path / "tmp"), "PATH": os.defpath, "TANGO_HOST": ""}
        command = [SCRIPTS / "ska-elements", "demo", "--port", site.port]
        command += ["--console-port", web_port := free_port()]
        demo = site.run(command, environment, cwd=tmp_path)
        demo.wait_for("Ready.")
        if any(SCRIPTS.parent.glob("lib/*/site-packages/plotly")):
            with urlopen(f"http://127.0.0.1:{web_port}/plotly.js") as script:
                assert b"plotly.js" in script.read()
        else:
            assert "For a console in the browser, run pip install" in demo.output
        running = children(demo).values()
        assert {Path(each.cmdline()[0]).parent for each in running} == {SCRIPTS}
        master = site.proxy("demo/elt/master", DevState.STANDBY)
        health = site.events("demo/elt/master/healthState")
        health.wait_value(HealthState.OK)
        alarm = site.events("demo/elt/alarms/alarmLnaWarm")
        alarm.wait_quality(AttrQuality.ATTR_VALID)
        handler = site.proxy("demo/elt/alarms")
        wait_until(lambda: len(handler.alarmNormal or ()) == len(handler.alarmList))
        assert [
            entry for entry in json.loads(handler.GetJournal("")) if "ALARM" in entry.values()
        ] == []
        assert re.search(r"\n  demo/katcp/receiver .* SIMULATED\n", demo.output)

        advice = demo.output.partition("another terminal:")[2].partition("\nThe element is")[0]
        shell = site.run(["/bin/sh", "-exc", advice], environment, cwd=tmp_path)
        assert shell.popen.wait(3 * PATIENCE) == 0, shell.output
        assert "\ndemo/katcp/receiver: device-status is degraded\n" in shell.output
        status = shell.output.partition("+ ska-elements status\n")[2].partition("\n+ ")[0]
        assert "SIMULATED" in status and "simulationMode" not in status
        raised_acknowledged_and_normal = [0, 1, 2, 0]
        wait_until(lambda: [v for v, _ in groupby(alarm.values)] == raised_acknowledged_and_normal)
        site.events("demo/elt/alarms/alarmShelterHot").wait_value(1)
        site.events("demo/elt/alarms/alarmDelayLineFault").wait_value(1)
        wait_until(lambda: site.proxy("demo/secop/cryostat").cryo_value > 11)
        wait_until(lambda: 11 < (master.warmestStage or 0) < 30)
        assert HealthState.DEGRADED in health.values
        assert master.state() == DevState.ON
        assert site.proxy("demo/subarray/1").obsState.name == "SCANNING"
        assert site.proxy("demo/katcp/receiver").rx_attenuation == 20
        assert "\nFanStalled " in shell.output
        wait_until(lambda: json.loads(handler.protections[0])["state"] == "SAFE")
        assert site.proxy("demo/katcp/receiver").read_attribute("mode").value == 1  # standby

        assert demo.stop(signal.SIGINT) == 0
        assert not any(each.is_running() for each in running)
        assert "next start" not in demo.output and "did not stop" not in demo.output
        assert list((tmp_path / "tmp").iterdir()) == []
