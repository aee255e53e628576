"""Aliases, a database with two servers, and `check` against running devices."""

import json
import sys

import pytest
import tango
from click.testing import CliRunner

from ska_elements import model
from ska_elements.cli import main
from ska_elements.devices import wait_for_result
from ska_elements.model.tasks import ResultCode
from tests.console.serving import Console
from tests.harness import BIN, Site, free_port, wait_until


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.timeout(120)
def test_a_facility_named_by_aliases_outlives_its_first_database_server(tmp_path, monkeypatch):
    with Site(tmp_path, database=tmp_path / "tango.db") as site:
        second = f"127.0.0.1:{free_port()}"
        site.add("DataBase", "sys/database/3", "DataBaseds/3", StateDirectory=None, adminMode=None)
        shared = {"PYTANGO_DATABASE_NAME": str(tmp_path / "tango.db"), "TANGO_HOST": second}
        site.run([BIN / "PyDatabaseds", "3"], env=shared).wait_for("Ready to accept request")
        both = {"TANGO_HOST": f"{site.tango_host},{second}"}
        monkeypatch.setenv("TANGO_HOST", both["TANGO_HOST"])
        site.add("TelModel", "lab/rx/1", "rx")
        site.add("TelModel", "lab/far/1", "rx")
        far = f"tango://{both['TANGO_HOST']}/far"
        aggregates = ["both = rx/testMode + rx_test"]
        site.add("ElementMaster", "lab/elt/master", Children=["Rx", far], Aggregates=aggregates)
        site.add("AlarmHandler", "lab/elt/alarms", Rules="tag=Testing;formula=rx_test > 0")
        site.add("Archiver", "lab/elt/archiver", Include="rx/testMode")
        site.add("Logger", "lab/elt/logger")
        site.add(
            "Subarray",
            "lab/sub/1",
            ConfigureFields="mode",
            Actions="Configure write rx testMode {mode}",
        )
        for alias, name in {"rx": "rx/1", "far": "far/1", "alarms": "elt/alarms"}.items():
            site.db.put_device_alias(f"lab/{name}", alias)
        site.db.put_attribute_alias("lab/rx/1/testMode", "rx_test")
        receivers = site.start("rx", env=both)
        others = site.start(env=both)
        master = tango.DeviceProxy("lab/elt/master")
        wait_until(lambda: master.healthState == model.HealthState.OK)

        site.database_process.kill()
        receivers.kill()
        wait_until(lambda: master.healthState != model.HealthState.OK)
        site.start("rx", env=both)
        wait_until(lambda: master.healthState == model.HealthState.OK)
        subarray = tango.DeviceProxy("lab/sub/1")
        for command, argument in (("AssignResources", ["rx"]), ("Configure", '{"mode": "test"}')):
            code, message = wait_for_result(subarray, subarray.command_inout(command, argument))
            assert code is ResultCode.OK, message
        wait_until(lambda: master.both == 2)

        def commands_work():
            assert "\n  lab/rx/1 " in run("status")
            assert "answers, with 2 devices" in run("ping", "rx")
            assert run("describe", "rx").startswith("# lab/rx/1")
            wait_until(lambda: "Testing" in run("alarms", "list", "--handler", "alarms"))
            wait_until(lambda: "testmode" in CliRunner().invoke(main, ["archive", "list"]).output)
            wait_until(lambda: "TEST" in run("archive", "get", "rx_test"))
            run("logs", "rx")

        commands_work()
        others.stop()
        site.start(env=both)
        commands_work()
        assert len(run("archive", "list").splitlines()) == 2  # one history, under one name


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.timeout(180)
def test_register_up_and_the_console_pass_over_a_database_server_that_is_down(site, tmp_path):
    both = f"127.0.0.1:{free_port()},{site.tango_host}"
    rule = "tag=Testing;formula=lab/h+v/1/testMode > 0"
    devices = {
        "lab/h+v/1": {"class": "TelModel", "alias": "rx"},
        "lab/elt/master": {"class": "ElementMaster", "properties": {"Children": "rx"}},
        "lab/elt/alarms": {"class": "AlarmHandler", "properties": {"Rules": rule}},
        "lab/elt/archiver": {"class": "Archiver", "properties": {"Include": "rx/testMode"}},
    }
    for device in devices.values():
        device |= {"server": "all", "adminMode": "ONLINE"}
    (file := tmp_path / "lab.yaml").write_text(json.dumps({"facility": "LAB", "devices": devices}))
    assert f"LAB at {both}" in run("register", file, "--tango-host", both)
    up = site.run([BIN / "ska-elements", "up", file, "--tango-host", both])
    console = Console(site, "--tango-host", both)
    up.wait_for("Ready.")
    console.wait_for_device("lab/h+v/1")
    assert console.act("write", "lab/h+v/1", "testMode", "TEST") == (200, "Done.")
    wait_until(lambda: "Testing" in run("alarms", "list", "--tango-host", both))
    wait_until(lambda: site.proxy("lab/elt/alarms").activeAlarms == ("Testing",))
    wait_until(lambda: "TEST" in run("archive", "get", "rx/testMode", "--tango-host", both))
    shown = 'priority="medium",state="ALARM"} 1.0'
    wait_until(lambda: shown in console.request("GET", "/metrics")[1])
    assert "no changes" in run("apply", file, "--tango-host", both)
    assert up.stop() == 0


def test_check_asks_running_devices_for_what_the_file_uses(site, tmp_path):
    site.add("ElementMaster", "lab/rx/1")
    site.add("ElementMaster", "lab/idle/1", "idle")
    site.db.put_device_alias("lab/rx/1", "rx")
    site.start()
    site.proxy("lab/rx/1", tango.DevState.STANDBY)

    def check(attribute, command, status, **more):
        rule = f"tag=A;formula=rx/{attribute} > 0 or lab/idle/1/x;on_command=rx/{command}"
        rule += f";protect=call rx {command}x;safe_when=rx/{attribute}x" * (command == "Standy")
        (tmp_path / "rules.txt").write_text(rule.replace("tag=A", "tag=B"))
        actions = [
            f"Configure write lab/rx/* {attribute} 1",
            f"Scan call rx {command}",
            f"EndScan wait rx/{attribute} == 0 within 1s",
        ]
        properties = {
            "AlarmHandler": {"Rules": [rule], "RuleFile": "rules.txt"},
            "Subarray": {
                "Actions": actions,
                "Inhibits": f"Scan if rx/{attribute} > 0",
                "Requires": f"READY rx/{attribute} == 0",
            },
            "ElementMaster": {"Aggregates": f"x = rx/{attribute}"},
            "TelModel": {"ForwardedItems": f"x = rx/{attribute}"},
            "KatcpBridge": {"Host": "127.0.0.1", "OnConnect": f"wait rx/{attribute} within 1s"},
        }
        devices = {
            f"lab/{k.lower()}/1": {"class": k, "properties": p} for k, p in properties.items()
        }
        (tmp_path / "f.yaml").write_text(json.dumps({"devices": devices | more}, indent=1))
        return run("check", tmp_path / "f.yaml", "--tango-host", site.tango_host, status=status)

    assert "were not checked for lab/idle/1: not running" in check("testMode", "Standby", 0)
    output = check("testMod", "Standy", 1)
    found = [
        line.split(": ")[1]
        for line in output.splitlines()
        if "mod; did you mean testmode?" in line.lower()
    ]
    assert found == [
        *("Rules", "RuleFile", "Actions", "Actions", "Inhibits", "Requires"),
        *("Aggregates", "ForwardedItems", "OnConnect"),
    ]
    assert output.count("has no command Standy; did you mean Standby?") == 3
    assert "has no command Standyx" in output and "has no attribute testmodx" in output
    changed = {"class": "ElementMaster", "properties": {"Aggregates": "soon = 1"}}
    assert "this file changes its properties" in check("soon", "On", 0, **{"lab/rx/1": changed})


def test_a_device_that_runs_without_a_database(site):
    port = free_port()
    endpoint = ["-ORBendPoint", f"giop:tcp:127.0.0.1:{port}"]
    program = "from ska_elements.devices import *; serve(ElementDevice, name='Alone')"
    alone = [sys.executable, "-c", program, "1", "-nodb", "-dlist", "lab/rx/1", *endpoint]
    site.run(alone).wait_for("Ready to accept request")
    name = f"tango://127.0.0.1:{port}/lab/rx/1"
    aggregate = f"testing = {name}/testMode#dbase=no > 0"
    site.add("ElementMaster", "lab/elt/master", Children=f"{name}#dbase=no", Aggregates=aggregate)
    site.start()
    master, receiver = site.proxy("lab/elt/master"), tango.DeviceProxy(f"{name}#dbase=no")
    receiver.adminMode = model.AdminMode.ONLINE
    wait_until(lambda: master.healthState == model.HealthState.OK and master.testing is False)
    receiver.testMode = model.TestMode.TEST
    wait_until(lambda: master.testing)
    assert f"\n  {name}#dbase=no " in run("status")
    assert "| testMode |" in run("describe", f"{name}#dbase=no")
