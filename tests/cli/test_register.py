import json
import os
import socket
import subprocess

import tango
from click.testing import CliRunner

from ska_elements.cli import main
from tests.harness import BIN, PATIENCE, free_port

FILE = """
facility: LAB
devices:
  lab/elt/master:
    class: ElementMaster
    adminMode: ONLINE
    properties: {Children: [lab/rx/1, lab/rx/2]}
  lab/rx/1: {class: KatcpBridge, adminMode: ONLINE, properties: {Host: one, Port: 1}}
  lab/rx/2: {class: KatcpBridge, adminMode: ONLINE, properties: {Host: two}}
"""
SHORTER = FILE.replace(", lab/rx/2", "").replace(", Port: 1", "").rpartition("  lab/rx/2")[0]


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def register(site, text, *options, name="lab.yaml", status=0):
    (site.folder / name).write_text(text)
    return run("register", site.folder / name, *options, status=status)


def value(site, device, name):
    return list(site.db.get_device_property(device, name)[name])


def devices(site):
    return sorted(site.db.command_inout("DbGetDeviceWideList", "*lab*"))


def test_a_dry_run_shows_the_difference_and_only_prune_removes(site):
    shown = register(site, FILE, "--dry-run")
    assert "put lab/rx/1 in ElementServer/lab-rx-1\n" in shown
    assert "set property Host of lab/rx/2\n  + two\n" in shown
    assert "found 1 mistake" in register(site, FILE.replace("Port: 1", "Port: x"), status=1)
    assert devices(site) == []
    assert not site.db.get_property("SkaElements", "LAB")["LAB"]

    assert register(site, FILE) == shown.replace("to make", "made")
    assert value(site, "lab/rx/1", "StateDirectory") == [str(site.folder / "lab.state/devices")]
    assert register(site, FILE, "--state-dir", "/elsewhere").endswith(": no changes\n")

    everything = devices(site)
    kept = register(site, SHORTER)
    assert "set property Children of lab/elt/master\n  - lab/rx/2\nwarning" in kept
    assert "warning: device lab/rx/2 is no longer in the file; --prune removes it" in kept
    shown = register(site, SHORTER, "--prune", "--dry-run")
    assert "remove property Port of lab/rx/1\n  - 1\n" in shown
    assert (devices(site), value(site, "lab/rx/1", "Port")) == (everything, ["1"])
    assert register(site, SHORTER, "--prune") == shown.replace("to make", "made")
    assert set(everything) - set(devices(site)) == {"lab/rx/2", "dserver/ElementServer/lab-rx-2"}
    assert value(site, "lab/rx/1", "Port") == []


def test_pruning_spares_a_device_that_moved_to_another_server_or_file(site):
    register(site, FILE)
    site.db.put_device_attribute_property("lab/rx/1", {"t": {"max_alarm": ["5"]}})
    other = "facility: SHED\ndevices:\n" + FILE.splitlines()[-1]
    said = register(site, other, name="shed.yaml")
    assert [line for line in said.splitlines() if line.startswith("warning")] == [
        "warning: the facility LAB has registered device lab/rx/2 too",
        "warning: the facility LAB has registered server ElementServer/lab-rx-2 too",
    ]
    moved = SHORTER.replace("{class: KatcpBridge,", "{server: new, class: KatcpBridge,")
    said = register(site, moved, "--prune")
    assert "remove server ElementServer/lab-rx-1\n" in said
    assert "rx-2" not in said
    assert value(site, "lab/rx/2", "Host") == ["two"]
    assert site.db.get_device_info("lab/rx/1").ds_full_name == "ElementServer/new"
    assert list(site.db.get_device_attribute_property("lab/rx/1", "t")["t"]["max_alarm"]) == ["5"]


def test_hosts_and_levels_come_from_the_file_then_from_astor_then_from_the_class(site):
    def level(instance):
        info = site.db.get_server_info(f"ElementServer/{instance}")
        return site.db.get_device_info(f"dserver/ElementServer/{instance}").host, info.level

    file = FILE + "servers:\n  lab-rx-2: {host: shed.example.org, level: 9}\n"
    said = register(site, file, "--starter", "hut", "--dry-run")
    assert "start ElementServer/lab-rx-1 at level 2 on hut\n" in said
    assert "warning: Starter has 5 levels (NbStartupLevels), so it will not reach level 9" in said
    assert "warning: the database has no Starter for shed.example.org (tango/admin/shed)" in said
    register(site, file, "--starter", "hut")
    assert (level("lab-elt-master"), level("lab-rx-2")) == (("hut", 3), ("shed.example.org", 9))
    assert not site.db.get_device_info("dserver/ElementServer/lab-rx-2").exported

    info = site.db.get_server_info("ElementServer/lab-elt-master")
    info.level = 1
    site.db.put_server_info(info)
    assert register(site, file, "--starter", "hut").endswith("no changes\n")
    assert "  - level 1 on hut\n" in register(site, file, "--starter", "barn")
    assert level("lab-elt-master") == ("barn", 1)

    # A running server's address is in the very row that gives its host.
    site.start("lab-elt-master")
    said = register(site, file.replace("lab/rx/1, ", ""), "--starter", "hut")
    assert f"lab-elt-master runs on {socket.gethostname()}" in said
    assert "take the changes at a restart: ElementServer/lab-elt-master\n" in said
    assert tango.DeviceProxy("dserver/ElementServer/lab-elt-master").ping() > 0
    assert "1 device: lab/elt/master STANDBY" in run("ping", "lab-elt-master")
    assert "it is not running" in run("ping", "lab-rx-1", "--lenient", status=1)
    assert "cannot tell" in run("ping", "unknown", "--lenient")


def test_a_server_waits_for_its_own_revision(site):
    register(site, FILE + "servers: {lab-rx-1: {revision: old}}")
    waiting = site.run([BIN / "ska-elements", "ping", "lab-rx-1", "--await-revision", "new"])
    waiting.wait_for("waiting for ElementServer/lab-rx-1")
    said = register(site, FILE.replace("one", "1") + "servers: {lab-rx-1: {revision: new}}")
    assert said.splitlines()[-2] == "mark ElementServer/lab-rx-1 as revision new"
    assert waiting.popen.wait(PATIENCE) == 0


def test_dsconfig_writes_what_register_would_and_reads_it_back_unchanged(site):
    file = FILE.replace("Host: two}", "Host: two, Include: [ON, 1e-6, 010]}, alias: second")
    file += "  lab/rx/3: {class: KatcpBridge, server: lab-rx-1, attributes: {t: {max_alarm: 5}}}\n"
    file += "classes: {KatcpBridge: {properties: {Host: any}}}\n"
    (site.folder / "lab.yaml").write_text(file)
    export = site.folder / "lab.json"
    state = site.folder / "lab.state"
    arguments = ["export", "dsconfig", str(site.folder / "lab.yaml"), "--state-dir", str(state)]
    export.write_text(CliRunner().invoke(main, arguments).stdout)
    variables = {**os.environ, "TMPDIR": str(site.folder)}
    written = subprocess.run([BIN / "json2tango", "-w", "--sleep=0", export], env=variables)
    assert written.returncode == 2, "which is how it says that it has changed something"
    back = json.loads(subprocess.check_output([BIN / "tango2json", "server:ElementServer/*"]))
    assert back["servers"] == json.loads(export.read_text())["servers"]
    assert register(site, file).endswith("no changes\n")
    assert run("register", export).endswith("no changes\n")


def test_the_database_must_be_named_and_must_answer(tmp_path):
    (tmp_path / "lab.yaml").write_text(FILE)
    command = [BIN / "ska-elements", "register", tmp_path / "lab.yaml"]
    variables = {name: text for name, text in os.environ.items() if name != "TANGO_HOST"}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert (done.returncode, "--tango-host" in done.stderr) == (2, True)
    address = f"127.0.0.1:{free_port()}"
    command += ["--tango-host", address, "--wait", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, f"Error: no Tango database answers at {address}\n")
