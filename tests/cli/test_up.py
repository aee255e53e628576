import json
import signal
import socket
import subprocess
import sys

import psutil
import pytest
import tango
from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.model import AdminMode
from tests.facility.launched import Launched, children, is_gone
from tests.harness import BIN, free_port, wait_until

FILE = """
devices:
  lab/elt/master:
    class: ElementMaster
    server: all
    adminMode: ONLINE
    properties: {Children: [lab/rx/1]}
  lab/rx/1: {class: KatcpBridge, server: all, adminMode: ONLINE, simulationMode: TRUE}
"""
PLAIN_SERVER = f"""#!{sys.executable}
from tango import DevState
from tango.server import Device
class Pump(Device):
    def dev_state(self):
        return DevState.ON
Pump.run_server()
"""


def invoke(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments])


def rows(output):
    return [line.split() for line in output.splitlines()]


def listening(processes):
    found = (each for process in processes for each in process.net_connections())
    return {each.laddr.ip for each in found if each.status == psutil.CONN_LISTEN}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "lab.yaml").write_text(FILE)
    return tmp_path / "lab.yaml"


@pytest.mark.forked
@pytest.mark.system
def test_up_restarts_what_dies_keeps_modes_and_leaves_nothing(tmp_path, file):
    with Launched(tmp_path / "site") as site:
        up = site.launch("up", file)
        assert "warning: lab/rx/1 is simulated" in up.output
        first = children(up)
        assert listening(first.values()) == {"127.0.0.1"}
        receiver = site.proxy("lab/rx/1")
        folder = receiver.get_property("StateDirectory")["StateDirectory"]
        assert list(folder) == [str(site.folder / "state/devices")]
        receiver.adminMode = AdminMode.MAINTENANCE

        rival = invoke("up", file, "--port", free_port(), "--state-dir", site.folder / "state")
        assert rival.exit_code == 1 and "a running facility already uses" in rival.output

        for name, label in (("database", "database"), ("all", "ElementServer/all")):
            first[name].kill()
            up.wait_for(f"{label} restarted")
            assert f"{label} ended on signal 9" in up.output
        wait_until(lambda: receiver.adminMode == AdminMode.MAINTENANCE)

        running = children(up).values()
        assert up.stop(signal.SIGINT) == 0
        assert len(running) == 2 and not any(each.is_running() for each in running)
        assert "did not stop" not in up.output

        up = site.launch("up", file)
        assert "with no changes" in up.output
        assert "lab/rx/1 keeps its memorized adminMode MAINTENANCE" in up.output
        assert "In MAINTENANCE, with alarms out of service: lab/rx/1" in up.output

        running = children(up).values()
        up.stop(signal.SIGKILL)
        wait_until(lambda: all(map(is_gone, running)))


@pytest.mark.system
def test_up_runs_a_dsconfig_file_on_a_running_database_and_status_tells_the_truth(site, tmp_path):
    (tmp_path / "Pump").write_text(PLAIN_SERVER)
    (tmp_path / "Pump").chmod(0o755)
    online = {"adminMode": {"__value": ["0"]}}
    master = {"properties": {"Children": ["lab/rx/1"]}, "attribute_properties": online}
    servers = {
        "ElementServer": {"master": {"ElementMaster": {"lab/elt/master": master}}},
        "Pump": {"one": {"Pump": {"lab/pump/1": {}}}},
    }
    (tmp_path / "lab.json").write_text(json.dumps({"servers": servers}))
    arguments = ["up", tmp_path / "lab.json", "--tango-host", site.tango_host]
    site.add("KatcpBridge", "lab/rx/1")
    up = site.run([BIN / "ska-elements", *arguments], env={"PATH": str(tmp_path)})
    up.wait_for("Ready.")
    running = children(up)
    assert set(running) == {"master", "one"} and listening(running.values()) == {"127.0.0.1"}

    again = site.run(
        [BIN / "ska-elements", *arguments, "--state-dir", tmp_path / "other"],
        env={"PATH": str(tmp_path)},
    )
    assert again.popen.wait() == 1 and "ElementServer/master is already running" in again.output

    running["one"].suspend()
    output = invoke("status").output
    running["one"].resume()
    assert [row[:3] for row in rows(output)[1:4]] == [
        ["lab/elt/master", "ElementMaster", "STANDBY"],
        ["lab/rx/1", "KatcpBridge", "not"],
        ["lab/pump/1", "Pump", "no"],
    ]
    assert "\n  lab/rx/1 " in output and "\nlab/elt/master: " in output
    assert "lab/pump/1: it " in output

    assert up.stop(signal.SIGTERM) == 0
    assert not any(each.is_running() for each in running.values())
    assert not site.db.get_device_info("lab/elt/master").exported


@pytest.mark.forked
def test_a_server_that_cannot_start_is_not_called_ready_and_spares_the_rest(tmp_path, file):
    (tmp_path / "Pump").write_text("#!/bin/sh\necho no licence; exit 3")
    (tmp_path / "Pump").chmod(0o755)
    file.write_text(FILE + "  lab/pump/1: {class: Pump, server: Pump/1}")
    with Launched(tmp_path / "site") as site:
        up = site.launch("up", file, until="Started without Pump/1.", env={"PATH": str(tmp_path)})
        assert "Pump/1 exited with status 3" in up.output and "| no licence" in up.output
        assert ["lab/pump/1", "Pump", "not", "running", "-", "-"] in rows(up.output)
        site.proxy("lab/rx/1", tango.DevState.ON)
        assert "Ready." not in up.output


@pytest.mark.forked
def test_ctrl_c_while_starting_leaves_nothing(tmp_path, file):
    with Launched(tmp_path / "site") as site:
        up = site.launch("up", file, until="registered")
        running = wait_until(lambda: len(found := children(up)) == 2 and found.values())
        assert up.stop(signal.SIGINT) == 0
        assert not any(each.is_running() for each in running)


@pytest.mark.forked
def test_up_listens_where_it_is_told_and_outlives_its_reader(tmp_path, file):
    port = free_port()
    command = [BIN / "ska-elements", "up", file, "--host", "127.0.0.2", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        try:
            assert any("starting LAB" in line for line in up.stdout)
            up.stdout.close()
            name = f"tango://127.0.0.2:{port}/lab/rx/1"
            wait_until(lambda: tango.DeviceProxy(name).state() == tango.DevState.ON)
            assert listening([children(up)["database"]]) == {"127.0.0.2"}
            admin = tango.DeviceProxy(f"tango://127.0.0.2:{port}/dserver/ElementServer/all")
            _, endpoints = admin.ZmqEventSubscriptionChange(["info"])
            assert "tcp://127.0.0.2:" in endpoints[0]
            assert (tmp_path / "lab.state/tango.db").exists()
        finally:
            up.terminate()


@pytest.mark.forked
def test_what_prevents_a_start_is_said_in_one_line(tmp_path, file):
    def error(*arguments):
        result = invoke(*arguments)
        assert result.exit_code == 1
        return result.output.splitlines()[-1]

    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in error("up", file, "--port", taken.getsockname()[1])
    nowhere = f"127.0.0.1:{free_port()}"
    for command in (["up", file], ["status"]):
        said = error(*command, "--tango-host", nowhere)
        assert said == f"Error: no Tango database answers at {nowhere}"
    assert "cannot keep state" in error("up", file, "--state-dir", file / "state")

    (tmp_path / "lab.state/tango.db").write_text("This is not a database." * 100)
    assert "the embedded database did not start" in error("up", file, "--port", free_port())

    file.write_text("devices: {a/b/c: {class: Pump, server: NoSuchProgram/1}}")
    assert "no NoSuchProgram is on the PATH" in error("up", file)
    file.write_text("devices: {a/b/c: {class: Pump}}")
    assert error("up", file) == error("check", file) == "Error: found 1 mistake"


@pytest.mark.forked
@pytest.mark.system
def test_a_damaged_or_lost_database_is_told_with_its_reason(tmp_path, file):
    database = tmp_path / "site/state/tango.db"
    with Launched(tmp_path / "site") as site:
        up = site.launch("up", file)
        assert "are lost" not in up.output
        whole = database.read_bytes()
        database.write_bytes(b"")
        children(up)["database"].kill()
        up.wait_for("database could not be started: it is empty. Restore it")
        database.write_bytes(whole)
        up.wait_for("database restarted")
        assert up.stop() == 0

        middle = len(whole) // 8192 * 4096
        for damaged, reason in [
            (b"", "it is empty"),
            (whole[:middle], "malformed"),
            (whole[:-1], ""),
            (whole[:middle] + bytes(4096) + whole[middle + 4096 :], "age"),
        ]:
            database.write_bytes(damaged)
            result = invoke("up", file, "--port", site.port, "--state-dir", database.parent)
            last = result.output.splitlines()[-1].partition(f"{database}: ")[2]
            assert result.exit_code == 1 and reason in last and "memorized modes" in last
            assert database.read_bytes() == damaged

        database.unlink()
        assert "the bookings and what was set in Jive are lost" in site.launch("up", file).output
