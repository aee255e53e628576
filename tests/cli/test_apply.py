import json
import time

import pytest
import tango
import yaml
from click.testing import CliRunner

from ska_elements import archive
from ska_elements.cli import main
from ska_elements.facility import registration
from ska_elements.facility.description import Device, Facility
from ska_elements.model import AdminMode, HealthState, ObsState
from ska_elements.parsing.tree import Text
from tests.devices.archive_site import ends_with, stored
from tests.devices.observing_site import do
from tests.facility.launched import Launched, children, is_gone
from tests.harness import BIN, PATIENCE, wait_until

VALID, INVALID = tango.AttrQuality.ATTR_VALID, tango.AttrQuality.ATTR_INVALID
RX, MASTER, ALARMS, ARCHIVER = "lab/rx/1", "lab/elt/master", "lab/elt/alarms", "lab/elt/archiver"


def run(*arguments, status=0):
    result = CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def entry(kind, server, **properties):
    return {"class": kind, "server": server, "adminMode": "ONLINE", "properties": properties}


def bridge(server, **properties):
    switches = {"OnOperation": "mode operate"}
    return entry("KatcpBridge", server, **switches, **properties) | {"simulationMode": "TRUE"}


def element(**extra):
    """A receiver that observes, and others, by their member names, that all the services name."""
    receivers = {RX: bridge("rx")} | {f"lab/rx/{member}": each for member, each in extra.items()}
    temperatures = [f"{name}/rx_lna_temp" for name in receivers if "own" not in name]
    rules = [f"tag=Warm{name[7:]};formula={name}/rx_lna_temp > 25" for name in receivers]
    rules.append("tag=AnyHot;formula=max(lab/rx/*/rx_lna_temp) > 90")
    warmest = f"warmest = max(0, {', '.join(temperatures)})"
    include = ["lab/elt/*", "lab/subarray/*", *receivers]
    return receivers | {
        MASTER: entry("ElementMaster", "core", Children=[*receivers], Aggregates=[warmest]),
        ALARMS: entry("AlarmHandler", "core", Rules=rules),
        ARCHIVER: entry("Archiver", "core", SearchPeriod=1, Include=include),
        "lab/subarray/1": entry("Subarray", "core", SubID=1),
    }


@pytest.fixture
def file(tmp_path):
    return tmp_path / "lab.yaml"


@pytest.fixture
def apply(file):
    def apply(devices, *options, status=0):
        file.write_text(yaml.safe_dump({"facility": "LAB", "devices": devices}))
        return run("apply", file, *options, status=status)

    return apply


@pytest.mark.forked
@pytest.mark.system
@pytest.mark.timeout(400)
def test_instruments_come_change_and_go_during_a_scan(tmp_path, file, apply, monkeypatch):
    file.write_text(yaml.safe_dump({"facility": "LAB", "devices": element()}))
    with Launched(tmp_path / "site") as site:
        monkeypatch.setenv("TANGO_HOST", site.tango_host)
        up = site.launch("up", file)
        master, handler, subarray = map(site.proxy, (MASTER, ALARMS, "lab/subarray/1"))
        url = site.proxy(ARCHIVER).archiveUrl
        do(master, "On")
        do(subarray, "AssignResources", [RX])
        do(subarray, "Configure", {})
        do(subarray, "Scan", {})
        site.proxy(RX).sim_set(["rx.lna-temp", "30"])
        wait_until(lambda: handler.alarmWarm1 == 1)
        handler.Ack(["Warm1"])
        wait_until(lambda: master.healthState != HealthState.UNKNOWN and not handler.failedAlarms)
        stored(url, f"{MASTER}/warmest", ends_with(30))
        stored(url, f"{ALARMS}/alarmWarm1", ends_with(2))
        processes, began = children(up), time.time()
        watched = [f"{ALARMS}/alarm{tag}" for tag in ("Warm1", "AnyHot")]
        watched.append("lab/subarray/1/obsState")
        states = site.events(f"{MASTER}/State")
        events = {name: site.events(name) for name in watched}
        assert apply(element()).endswith("no changes\n")

        # One gets a server of its own, and the other joins the receiver that is observing.
        added = element(own=bridge("own"), guest=bridge("rx"))
        said = apply(added, "--dry-run")
        assert "start ElementServer/own\n" in said and "  + lab/rx/own\n" in said
        assert "lab/rx/own" not in run("status")
        assert "start lab/rx/guest in the running ElementServer/rx\n" in apply(added)
        wait_until(lambda: handler.read_attribute("alarmWarmguest").quality == VALID)
        assert set(master.availableResources) == {"lab/rx/own", "lab/rx/guest"}
        stored(url, "lab/rx/guest/rx_lna_temp")
        site.proxy("lab/rx/guest").sim_set(["rx.lna-temp", "40"])
        wait_until(lambda: master.warmest == 40 and handler.alarmWarmguest == 1)
        handler.Ack(["Warmguest"])
        assert apply(added).endswith("no changes\n")

        # Limits are set as the device runs, so even the one that observes can take them.
        wait_until(lambda: "lab/rx/guest" in handler.GetAlarmData("AnyHot"))
        added[RX]["attributes"] = {"fan_speed": {"max_alarm": 99999}}
        added["lab/rx/guest"]["attributes"] = {"fan_speed": {"max_alarm": 88888}}
        added["lab/rx/guest"]["properties"]["Exclude"] = ["fan*"]
        initialising = time.time()
        assert "Init lab/rx/guest, for Exclude\n" in apply(added)
        assert site.proxy(RX).get_attribute_config("fan_speed").alarms.max_alarm == "99999"
        assert "fan_speed" not in site.proxy("lab/rx/guest").get_attribute_list()
        changed = time.time()

        refused = added | {RX: bridge("rx", Exclude="fan*")}
        assert "lab/subarray/1 is SCANNING, and uses lab/rx/1" in apply(refused, status=1)
        assert "is SCANNING" in run("server", "restart", "rx", status=1)
        named = {name: each for name, each in added.items() if name != "lab/rx/own"}
        assert "names lab/rx/own, which is not in this file" in apply(named, status=1)
        foreign = added | {"lab/elt/logger": entry("Logger", "own")}
        assert "would interrupt lab/rx/own" in apply(foreign, status=1)
        assert "change it with `ska-elements apply`" in run("register", file, status=1)
        assert apply(added).endswith("no changes\n")

        site.proxy("lab/rx/own").adminMode = AdminMode.MAINTENANCE
        own = children(up)["own"]
        said = apply(element())
        assert "remove device lab/rx/own\n  - adminMode MAINTENANCE\n" in said
        assert "  - fan_speed max_alarm 88888\n" in said
        assert is_gone(own) and "alarmWarmown" not in handler.get_attribute_list()
        assert list(site.proxy("dserver/ElementServer/rx").QueryDevice()) == [f"KatcpBridge::{RX}"]
        assert site.proxy(RX).get_attribute_config("fan_speed").alarms.max_alarm == "Not specified"
        assert apply(element()).endswith("no changes\n")

        site.proxy(RX).sim_set(["rx.lna-temp", "31"])
        stored(url, f"{MASTER}/warmest", ends_with(31))
        assert children(up) == processes and subarray.obsState == ObsState.SCANNING
        assert set(states.values) <= {tango.DevState.ON, tango.DevState.ALARM}
        for name, seen in events.items():
            # The wildcard takes in the guest, which is away for the moment of its Init.
            away = (initialising, changed) if "AnyHot" in name else (0, 0)
            doubts = [
                r
                for r in seen.received
                if r.quality != VALID and away[0] < r.time.totime() < away[1]
            ]
            readings = [r for r in seen.received if r not in doubts]
            assert len({(int(r.value), r.quality) for r in readings}) == 1 and not seen.errors, name
        others = [name for name in archive.names(url) if "own" not in name and "guest" not in name]
        assert len(others) > 100
        for name in others:
            history = archive.read(url, name)
            gaps = history.time[(history.quality == int(INVALID)) & (history.time > began)]
            is_guests = name.endswith(("/warmest", "/alarmanyhot"))
            assert not [at for at in gaps if not (is_guests and initialising < at < changed)], name
        # On a busy machine the guest may be away for longer than InputFailureDelay.
        wanted = {"tag": "InputFailure", "event": "rise", "since": began}
        for rise in json.loads(handler.GetJournal(json.dumps(wanted))):
            assert initialising < rise["time"] < changed and "lab/rx/guest" in rise["detail"]

        # A server that was stopped stays so, also through an `apply`.
        assert "has stopped" in run("server", "stop", RX, "--force")
        assert "ElementServer/rx is not running, and is left so" in apply(element())
        assert "not well: " in run("status", "--check", status=1)
        assert "rx" not in children(up) and "restarted" not in up.output
        assert "ElementServer/rx is running" in run("server", "start", "rx")
        assert 'no server "xr"' in run("server", "start", "xr", status=1)


@pytest.mark.system
def test_on_a_sites_database_it_goes_by_what_runs_and_waits_for_others_servers(site, file, apply):
    rules = file.with_name("rules.csv")
    rules.write_text(f"tag,formula\nWarm,{RX}/rx_lna_temp > 25\n")
    devices = {RX: bridge("one"), ALARMS: entry("AlarmHandler", "one", RuleFile=str(rules))}
    assert "so start it now" in apply(devices, "--wait", 1, status=1)
    site.start("one")
    handler = site.proxy(ALARMS)
    wait_until(lambda: handler.read_attribute("alarmWarm").quality == VALID)
    assert apply(devices).endswith("no changes\n")
    assert "neither `up` nor Starter" in run("server", "stop", "one", status=1)

    rules.write_text(f"tag,formula\nWarm,{RX}/rx_lna_temp >\n")
    assert "the rules stay as they were" in run("alarms", "reload", status=1)
    rules.write_text(f"tag,formula\nWarm,{RX}/rx_lna_temp > 1\n")
    assert run("alarms", "reload") == "changed Warm\n"
    wait_until(lambda: handler.alarmWarm == 1)
    rules.write_text(f"tag,formula\nCold,{RX}/rx_lna_temp < 1\n")
    assert f"have {ALARMS} take up RuleFile as it runs\n" in apply(devices)
    assert "alarmCold" in handler.get_attribute_list()

    # What `register` wrote has not reached the device, and neither has a class's property.
    site.db.put_class_property("KatcpBridge", {"Exclude": ["fan*"]})
    assert f"Init {RX}, for Exclude\n" in apply(devices)
    assert "fan_speed" not in site.proxy(RX).get_attribute_list()

    # A device moves to a server that is somebody else's to start.
    file.write_text(yaml.safe_dump({"facility": "LAB", "devices": devices | {RX: bridge("two")}}))
    moving = site.run([BIN / "ska-elements", "apply", file])
    moving.wait_for("so start it now")
    assert "another `apply` is at work" in run("apply", file, status=1)
    site.start("two")
    assert moving.popen.wait(PATIENCE) == 0, moving.output
    assert site.proxy(RX).adm_name().endswith("/two")
    assert len(site.proxy("dserver/ElementServer/one").QueryDevice()) == 1
    wait_until(lambda: handler.read_attribute("alarmCold").quality == VALID)


def test_what_register_once_left_in_ups_database_is_pruned_with_the_rest(site):
    def facility(name, device):
        return Facility(name, (Device(Text(device, 0), Text("Pump", 0), "Pump/1"),))

    registration.register(site.db, facility("LAB", "lab/ghost/1"), prune=False)
    registration.merge_lists(site.db, "LAB", into="embedded")
    plan = registration.register(site.db, facility("embedded", "lab/pump/1"), prune=True)
    assert plan.removed_devices == ["lab/ghost/1"] and not plan.warnings
