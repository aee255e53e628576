import functools
import os
import signal

import psutil
import pytest
import tango

from tests.harness import BIN, PATIENCE, Site, free_port, wait_until
from tests.runtime.rigs import MODULE


def block_signals():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGINT])
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_server_started_with_signals_blocked_exits_cleanly(site, number):
    site.add("ElementMaster", "test/master/1", Children=["test/master/2", "test/absent/1"])
    site.add("ElementMaster", "test/master/2")
    process = site.start(preexec_fn=block_signals)
    site.proxy("test/master/1")
    listening = [c.laddr.ip for c in psutil.Process(process.pid).net_connections()]
    assert set(listening) == {"127.0.0.1"}
    assert process.stop(number) == 0
    assert not site.db.get_device_info("test/master/1").exported
    unexpected = [line for line in process.output.splitlines() if "healthState is" not in line]
    assert unexpected == ["Ready to accept request"]


@pytest.mark.parametrize("by_command", [False, True])
def test_a_server_exits_cleanly_while_its_threads_still_call_tango(site, by_command):
    site.add("ElementMaster", "test/master/1")
    site.add("Lingerer", "test/lingerer/1", "lingering")
    for number in range(60):  # Tango's list of devices is unsafe for a moment after each.
        site.add("Plain", f"test/plain/{number}", "lingering")
    site.start()
    site.proxy("test/master/1", tango.DevState.STANDBY)
    process = site.start("lingering", "tests.peers.lingerer")
    process.wait_for("lingering\n")
    sockets = [c.laddr for c in psutil.Process(process.pid).net_connections("unix") if c.laddr]
    if by_command:
        site.proxy("dserver/ElementServer/lingering").Kill()
    else:
        process.send(signal.SIGTERM)
    assert process.popen.wait(PATIENCE) == 0
    assert {"ours is deleted", "the plain one is deleted"} <= set(process.output.splitlines())
    assert not site.db.get_device_info("test/plain/1").exported
    assert sockets
    assert not any(map(os.path.exists, sockets))


@pytest.mark.forked
def test_a_server_waits_for_its_database(tmp_path):
    with Site(tmp_path, database=tmp_path / "tango.db") as site:
        site.add("ElementMaster", "test/master/1")
        site.database_process.kill()
        port = free_port()
        endpoint = ["-ORBendPoint", f"giop:tcp:127.0.0.1:{port}"]
        impatient = site.run([BIN / "ElementServer", "one"])
        patient = site.run([BIN / "ElementServer", "one", *endpoint])
        for process in (impatient, patient):
            process.wait_for(f"waiting for the database at {site.tango_host}")
        assert impatient.stop() == 0
        site.start_database()
        patient.wait_for("Ready to accept request")
        site.proxy("test/master/1")
        assert port in [c.laddr.port for c in psutil.Process(patient.pid).net_connections()]


def test_a_server_that_cannot_run_says_why(site):
    site.add("KatcpBrige", "test/typo/1", "typo")
    for arguments, status, text in [
        ([], 2, "usage: ElementServer INSTANCE"),
        (["empty"], 1, "the database lists no device"),
        (["typo"], 1, 'no installed class is called "KatcpBrige"'),
    ]:
        process = site.run([BIN / "ElementServer", *arguments])
        assert process.popen.wait() == status
        assert text in process.output


def test_an_empty_server_offers_its_classes_to_the_wizard_of_jive(site):
    info = tango.DbDevInfo()
    info.name, info._class, info.server = (
        "dserver/ElementServer/new",
        "DServer",
        "ElementServer/new",
    )
    site.db.add_device(info)
    process = site.start("new")
    admin = site.proxy(info.name)
    assert "KatcpBridge" in admin.QueryClass()
    site.add("ElementMaster", "test/master/1", "new")
    admin.RestartServer()
    site.proxy("test/master/1", tango.DevState.STANDBY)
    assert process.stop() == 0


def test_a_bridge_that_is_adding_attributes_can_be_restarted_and_stopped(site):
    site.add("EchoBridge", "test/echo/1", Host="127.0.0.1", Spares=20_000)
    process = site.start(module=MODULE)
    bridge, admin = site.proxy("test/echo/1"), site.proxy("dserver/ElementServer/one")
    for proxy in (bridge, admin):
        proxy.set_timeout_millis(PATIENCE * 1000)
    for restart in (bridge.Init, lambda: admin.DevRestart("test/echo/1"), process.stop):
        wait_until(functools.partial(has_more_than, len(bridge.get_attribute_list()), bridge))
        assert bridge.state() == tango.DevState.INIT
        restart()
    assert process.popen.returncode == 0
    assert [line for line in process.output.splitlines()[1:] if " INFO " not in line] == []


def has_more_than(count, bridge):
    return len(bridge.get_attribute_list()) > count


SLOW_TO_EXPORT = """
import ctypes, pathlib, sys, time
from ska_elements.runtime import linkage
from ska_elements.runtime.server.main import serve

EXPORT = "_ZN5Tango8Database13export_deviceERKNS_15DbDevExportInfoE"
signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
original, go_on = signature(linkage.address_of(EXPORT)), pathlib.Path(sys.argv.pop())

@signature
def export(database, info):
    original(database, info)
    if ctypes.c_char_p.from_address(info).value.startswith(b"dserver/"):
        print("exported", flush=True)
        while not go_on.exists():
            time.sleep(0.02)

linkage.redirect(EXPORT, ctypes.cast(export, ctypes.c_void_p).value)
serve(name="ElementServer")
"""


def test_a_subscription_just_as_the_admin_device_appears_leaves_events_working(site, tmp_path):
    site.add("ElementMaster", "test/master/1")
    process = site.run([BIN / "python", "-c", SLOW_TO_EXPORT, "one", tmp_path / "go-on"])
    process.wait_for("exported")
    admin = site.proxy("dserver/ElementServer/one")
    request = ["test/master/1", "healthState", "subscribe", "change", "6"]
    admin.set_timeout_millis(500)
    with pytest.raises(tango.DevFailed):
        admin.command_inout("ZmqEventSubscriptionChange", request)
    (tmp_path / "go-on").touch()
    process.wait_for("Ready to accept request")
    admin.set_timeout_millis(int(PATIENCE * 1000))
    event_endpoint = admin.command_inout("ZmqEventSubscriptionChange", request)[1][1]
    assert event_endpoint.rpartition(":")[2].isdigit()
    assert "not initialised" not in process.output
