"""Children that are only watched, modes for plain devices, restarts, services and upgrades."""

import json
import signal

import pytest
import tango
from click.testing import CliRunner
from tango import DevState

from ska_elements.cli import main
from ska_elements.model import AdminMode, HealthState
from tests.devices.alarm_site import HANDLER, start_handler
from tests.devices.observing_site import do, fail
from tests.devices.test_master import MASTER, says
from tests.harness import wait_until

MODULE = "tests.peers.versioned"
PDU, RX, RIG = "test/pdu/1", "test/rx/1", "test/rig/1"


def cli(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return result.output


def test_a_plain_device_is_only_watched_and_goes_into_maintenance(site):
    for name in (PDU, RX):
        site.add("Plain", name, "plain", adminMode=None)
    plain = site.start("plain", MODULE)
    site.add("ElementMaster", MASTER, Children=[PDU, RX], MonitorOnly="*/pdu/*")
    # The second closes a loop, since the handler counts in the master's health.
    rules = f"tag=Hot;formula={PDU}/value > 5", f"tag=Unwell;formula={MASTER}/healthState != OK"
    start_handler(site, *rules, server="alarms")
    handler = site.proxy(HANDLER)
    site.start()
    master, pdu, rx = site.proxy(MASTER, DevState.STANDBY), site.proxy(PDU), site.proxy(RX)
    wait_until(lambda: master.healthState == HealthState.OK)
    do(master, "Off")
    assert (pdu.state(), rx.state()) == (DevState.ON, DevState.OFF)
    assert master.availableResources == (RX,)
    with pytest.raises(tango.DevFailed, match="is MonitorOnly"):
        master.RestartChild(PDU)
    pdu.SetState("FAULT")
    pdu.value = 9
    says(master, f"{PDU} is FAILED: State is FAULT")
    wait_until(lambda: "Hot" in handler.alarmUnacknowledged)

    assert master.SetAdminMode([PDU, "maintenance"]) == f"{PDU} counts as MAINTENANCE"
    wait_until(lambda: master.healthState == HealthState.OK)
    wait_until(lambda: "Hot" in handler.alarmOutOfService)
    wait_until(lambda: "Unwell" not in handler.alarmUnacknowledged)
    assert f"alarms out of service: {PDU}" in cli("status")
    handler.Init()
    master.Init()
    says(master, f"{PDU} is left out: its adminMode is MAINTENANCE")
    wait_until(lambda: "Hot" in handler.alarmOutOfService)
    cli("admin-mode", PDU, "ONLINE")
    says(master, f"{PDU} is FAILED: State is FAULT")
    wait_until(lambda: "Hot" in handler.alarmUnacknowledged)

    # From a file, into running consumers. It is then not switched.
    file = site.folder / "plain.yaml"
    entry = "{class: Plain, server: Other/plain, adminMode: MAINTENANCE}"
    file.write_text(f"version: 1\nfacility: T\ndevices:\n  {RX}: {entry}\n")
    cli("register", file)
    says(master, f"{RX} is left out: its adminMode is MAINTENANCE")
    do(master, "On")
    assert rx.state() == DevState.OFF

    plain.kill()
    says(master, "an alarm is blind")
    assert "counts as MAINTENANCE, but" in cli("admin-mode", PDU, "MAINTENANCE")
    says(master, f"{PDU} is left out")
    wait_until(lambda: not any("blind" in line for line in master.healthInfo))
    wait_until(lambda: "Hot" in handler.alarmOutOfService)
    for words, cause in [(["no/such/device", "ONLINE"], "not defined"), ([PDU, "x"], "not one of")]:
        with pytest.raises(tango.DevFailed, match=cause):
            master.SetAdminMode(words)


def test_state_outlasts_init_and_a_restart_if_the_children_agree(site):
    site.add("Plain", RX, "plain", adminMode=None)
    site.add("ElementMaster", MASTER, Children=RX)
    site.add("Logger", "test/elt/logger", "logger")
    plain, process, logger = site.start("plain", MODULE), site.start(), site.start("logger")
    master = site.proxy(MASTER, DevState.STANDBY)
    do(master, "On")
    master.Init()
    assert master.state() == DevState.ON

    wait_until(lambda: master.healthState == HealthState.OK)
    logger.send(signal.SIGSTOP)
    says(master, "test/elt/logger is FAILED")
    assert master.healthState == HealthState.DEGRADED
    logger.send(signal.SIGCONT)
    wait_until(lambda: master.healthState == HealthState.OK)

    process.kill()
    plain.kill()
    site.start()
    master = site.proxy(MASTER, DevState.UNKNOWN)
    assert f"was ON, but that is not confirmed by {RX}" in master.status()
    site.start("plain", MODULE)
    site.proxy(MASTER, DevState.ON)
    site.proxy(RX).Off()
    master.Init()
    assert f"was ON, but {RX} is OFF" in site.proxy(MASTER, DevState.STANDBY).status()


def test_upgrades_and_the_inventory(site):
    site.add("Versioned", RX, "plain", adminMode=None)
    site.add("Rig", RIG, "plain", adminMode=AdminMode.OFFLINE)
    actions = [
        "call test/rx/* Load {version}",
        "wait test/rx/*/firmwareVersion == {version} within 20s settle 0s",
        "write test/rig/1 testMode TEST",
    ]
    site.add("ElementMaster", MASTER, Children=[RX, RIG], UpgradeActions=actions)
    site.start("plain", MODULE)
    process = site.start()
    master, rig = site.proxy(MASTER, DevState.STANDBY), site.proxy(RIG)
    assert json.loads(master.GetInventory())[RX] == {
        "class": "Versioned",
        "firmwareVersion": "1.0",
        "versionImage": [[1.5, "nan"]],
        "versionFlags": [True],
        "serialBytes": ["raw", "ab"],
        "serialState": "ON",
        "serialStates": [int(DevState.OFF)],
        "serialBroken": None,
    }

    modes = site.events(f"{RIG}/adminMode")
    do(master, "Upgrade", {"devices": [RIG], "version": rig.versionId})
    wait_until(lambda: AdminMode.MAINTENANCE in modes.values)
    assert (rig.adminMode, rig.testMode) == (AdminMode.OFFLINE, 1)
    text = fail(master, "Upgrade", {"devices": [RX, RIG], "version": "bad"})
    assert "the image is damaged" in text and f"Not attempted: {RIG}" in text
    process.kill()
    site.start()
    master = site.proxy(MASTER, DevState.STANDBY)
    found = {each["device"]: each["status"] for each in map(json.loads, master.upgradeStatus)}
    assert found == {RX: "FAILED", RIG: "NOT_ATTEMPTED"}
    says(master, f"{RX} is left in MAINTENANCE by an upgrade")
    do(master, "Upgrade", {"devices": [RX], "version": "2.0"})
    wait_until(lambda: master.healthState == HealthState.OK)
