"""The changes that `apply` cannot make without an interruption, and runs that go wrong."""

import json

import pytest
import tango
import yaml

from ska_elements.facility.applying import Application
from ska_elements.model import ElementError
from tests.cli.test_apply import ALARMS, ARCHIVER, MASTER, RX, bridge, entry, run
from tests.facility.launched import Launched, children
from tests.harness import free_port, wait_until
from tests.protocols.delayline.fits.logs import write

TWIN, LINES = "lab/rx/2", "lab/lines/1"
FILE = """
facility: LAB
classes:
  KatcpBridge:
    attributes:
      fan_speed: {max_alarm: {{ shared }}}
      inputLag: {max_alarm: {{ shared }}}
devices:
{% for n in (1, 2) %}
  lab/rx/{{ n }}:
    {class: KatcpBridge, server: rx, adminMode: ONLINE, simulationMode: TRUE,
     properties: {SkaLevel: {{ level if n == 1 else 4 }}}}
{% endfor %}
  lab/elt/alarms:
    class: AlarmHandler
    server: core
    adminMode: ONLINE
    attributes: {inputLag: {max_alarm: {{ own }}, note: {{ note }}}}
    properties:
      RuleFile: rules.yaml.j2
      Notify: ["name={{ who }};to=json://127.0.0.1:{{ port }}/;priority=highest"]
{% for n in range(archivers | int) %}
  lab/elt/archiver{{ n or "" }}:
    class: Archiver
    server: core
    adminMode: ONLINE
    properties: {Include: [{{ include }}]}
{% endfor %}
"""
RULES = """
rules:
  - {tag: Warm, formula: lab/rx/1/rx_lna_temp > {{ limit }}}
  - tag: Guard
    formula: Warm
    protect: call lab/rx/2 sim_set rx.lna-temp {{ safe }}
    safe_when: lab/rx/2/rx_lna_temp == {{ safe }}
"""


@pytest.mark.forked
@pytest.mark.system
@pytest.mark.timeout(400)
def test_what_is_said_to_be_made_is_in_force_and_nothing_else_is_set_off(tmp_path, monkeypatch):
    file = tmp_path / "lab.yaml.j2"
    file.write_text(FILE)
    (tmp_path / "rules.yaml.j2").write_text(RULES)
    values = {"shared": 90000, "own": 100, "note": "a", "level": 4, "who": "day"}
    values |= {"port": free_port(), "archivers": 1, "include": f"{RX}/fan_speed"}
    values |= {"limit": 99, "safe": 30}

    def given(**changes):
        return [f"--set={name}={value}" for name, value in (values | changes).items()]

    def apply(*options, status=0, **changes):
        said = run("apply", file, *given(**changes), *options, status=status)
        values.update({} if status else changes)
        return said

    def limit(device, attribute):
        return site.proxy(device).get_attribute_config(attribute).alarms.max_alarm

    def protection():
        return json.loads(handler.protections[0])["state"]

    def refuse(*_):
        raise ElementError("NotAllowed", "refused")

    with Launched(tmp_path / "site") as site:
        monkeypatch.setenv("TANGO_HOST", site.tango_host)
        up = site.launch("up", file, *given())
        handler = site.proxy(ALARMS)
        wait_until(lambda: handler.read_attribute("alarmGuard").quality == tango.AttrQuality(0))

        # A protection that cannot see acts, which would stow a dish in the middle of a scan.
        sets_off = f"the protection Guard of {ALARMS} would act on losing sight of {RX}"
        assert sets_off in apply(level=3, status=1)
        assert sets_off in run("server", "restart", "rx", status=1)
        assert protection() == "ARMED"

        assert "take up RuleValues as it runs" in apply(limit=1)
        wait_until(lambda: site.proxy(TWIN).rx_lna_temp == 30)
        apply(safe=31)
        wait_until(lambda: site.proxy(TWIN).rx_lna_temp == 31)
        said = apply(who="night", include=f"tango://127.0.0.1:{values['port']}/far/rx/1/x")
        assert f"Init {ALARMS}, for Notify" in said and f"Init {ARCHIVER}, since" in said
        assert json.loads(handler.notificationRoutes[0])["to"] == "night"
        assert f"make {ALARMS} anew" in apply(note="b")
        wait_until(lambda: protection() == "SAFE")

        # Tango reads a class's attribute properties only as a server starts.
        assert "restart ElementServer/rx, since" in apply(shared=80000)
        for device in (RX, TWIN):
            assert [limit(device, name) for name in ("fan_speed", "inputLag")] == ["80000"] * 2

        # A step fails while a server is down for its restart, and after a limit was stored.
        changes = {"shared": 70000, "own": 200, "archivers": 2}
        with monkeypatch.context() as patch:
            patch.setattr(Application, "_command", refuse)
            assert "refused" in apply(status=1, **changes)
        wait_until(lambda: limit(RX, "fan_speed") == "70000")
        assert "start lab/elt/archiver1 in the running" in apply(**changes)
        assert limit(ALARMS, "inputLag") == "200"

        # What the database already has is not forgotten, be it a DevRestart or a restart.
        with monkeypatch.context() as patch:
            patch.setattr(Application, "_configure", refuse)
            assert "refused" in apply(status=1, note="c", shared=60000)
        said = apply(note="c", shared=60000)
        assert f"make {ALARMS} anew" in said and "restart ElementServer/rx, since" in said
        assert limit(RX, "fan_speed") == "60000" and apply().endswith("no changes\n")

        # An earlier run took it from the database, and failed to stop it.
        site.db = tango.Database(site.host, site.port)
        site.db.delete_device("lab/elt/archiver1")
        assert "stop lab/elt/archiver1 in the running" in apply(archivers=1)
        assert len(site.proxy("dserver/ElementServer/core").QueryDevice()) == 2
        apply(archivers=2)
        assert site.proxy(f"{ARCHIVER}1").state() == tango.DevState.ON

        # A server that is silent for a moment would go on as it was.
        silent = children(up)["core"]
        silent.suspend()
        try:
            assert "needs --force: ElementServer/core does not answer" in apply(own=300, status=1)
        finally:
            silent.resume()


def test_a_device_in_fault_fails_it_and_an_upgrade_refuses_it(site, tmp_path):
    file, recording = tmp_path / "lab.yaml", tmp_path / "a.fits"
    actions = ["call {device} mode operate", "wait {device}/serial_number == {version} within 1h"]
    devices = {
        RX: bridge("one"),
        MASTER: entry("ElementMaster", "one", Children=[RX], UpgradeActions=actions),
        LINES: entry("DelayLineBridge", "one", Port=free_port(), DataPort=free_port()),
    }

    def apply(*options, status=0):
        file.write_text(yaml.safe_dump({"facility": "LAB", "devices": devices}))
        return run("apply", file, *options, status=status)

    apply("--wait", 1, status=1)
    site.start("one")
    master = site.proxy(MASTER, tango.DevState.STANDBY)
    site.proxy(RX, tango.DevState.ON)

    # The cause is mended outside the file.
    devices[LINES]["properties"]["ReplayFile"] = str(recording)
    for _ in range(2):
        said = apply(status=1)
        assert f"in FAULT: {LINES}" in said and "a.fits: No such file" in said
    assert f"Init {LINES}, for the FAULT" in said
    write(recording)
    assert f"Init {LINES}, for ReplayFile" in apply()
    assert apply().endswith("no changes\n")

    # One that is added. --force goes past it, and still does not call that done.
    devices["lab/lines/2"] = entry("DelayLineBridge", "one", ReplayFile=str(tmp_path / "no.fits"))
    assert "in FAULT: lab/lines/2" in apply(status=1)
    assert "made\nError: in FAULT: lab/lines/2" in apply("--force", status=1)
    assert apply().endswith("no changes\n")

    master.Upgrade(json.dumps({"devices": [RX], "version": "2"}))
    wait_until(lambda: "UPGRADING" in str(master.upgradeStatus))
    devices[RX]["properties"]["SkaLevel"] = 3
    refusal = f"{MASTER} is in an Upgrade, and uses {RX}"
    assert refusal in apply(status=1)
