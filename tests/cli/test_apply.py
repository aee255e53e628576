import contextlib
import json
import math
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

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
from tests.harness import BIN, PATIENCE, free_port, wait_until

VALID, INVALID = tango.AttrQuality.ATTR_VALID, tango.AttrQuality.ATTR_INVALID
RX, MASTER, ALARMS, ARCHIVER = "lab/rx/1", "lab/elt/master", "lab/elt/alarms", "lab/elt/archiver"
WARNING, GUEST = tango.AttrQuality.ATTR_WARNING, "lab/rx/guest"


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
    rules += (f"tag=Odd{name[7:]};formula={name}/rx_attenuation != 10" for name in receivers)
    rules.append("tag=AnyDim;formula=max(lab/rx/*/rx_attenuation) > 20")
    rules.append("tag=AnyLoud;formula=min(lab/rx/*/rx_attenuation) < 5")
    rules.append("tag=AnyFast;formula=max(lab/rx/*/fan_speed) > 5000")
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


class Excursions:
    """Takes receivers past a limit and back, over and over, and never waits for the handler."""

    def __init__(self, site):
        self._site = site
        self.counts = Counter()

    @contextlib.contextmanager
    def at(self, **simulators):
        """Each member comes with the ports of its instruments, or none if it is simulated."""
        over = threading.Event()

        def repeat():
            with tango.EnsureOmniThread():
                while not over.wait(0.05):
                    for member, ports in simulators.items():
                        self.once(member, ports)

        with ThreadPoolExecutor() as pool:
            running = pool.submit(repeat)
            try:
                yield
            finally:
                over.set()
            running.result()

    def once(self, member, ports):
        receiver = self._site.proxy(member.replace("rx", "lab/rx/"))
        receiver.set_timeout_millis(round(1000 * PATIENCE))
        for level in (0 if ports else 30, 10):
            for port in ports:
                tell(port, f"?sim-set rx.attenuation {level}")
            if not ports:
                receiver.sim_set(["rx.attenuation", str(level)])
            wait_until(lambda level=level: receiver.rx_attenuation == level)
        self.counts[member] += 1


def tell(port, request):
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as link, link.makefile() as lines:
        link.sendall(f"{request}\n".encode())
        assert next(line for line in lines if line.startswith("!")).split()[1] == "ok"


def start_receiver(site):
    port = free_port()
    site.run([BIN / "ska-elements", "sim", "katcp", "--port", port]).wait_for("listening")
    return port


@pytest.mark.forked
@pytest.mark.system
@pytest.mark.timeout(600)
def test_instruments_come_change_and_go_during_a_scan(tmp_path, file, apply, monkeypatch):
    file.write_text(yaml.safe_dump({"facility": "LAB", "devices": element()}))
    with Launched(tmp_path / "site") as site:
        monkeypatch.setenv("TANGO_HOST", site.tango_host)
        ports = first, second = start_receiver(site), start_receiver(site)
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
        steady = [f"{ALARMS}/alarmWarm1", "lab/subarray/1/obsState"]
        watched = [*steady, *(f"{ALARMS}/alarm{tag}" for tag in ("AnyHot", "Odd1", "AnyDim"))]
        states = site.events(f"{MASTER}/State")
        events = {name: site.events(name) for name in watched}
        excursions = Excursions(site)
        assert apply(element()).endswith("no changes\n")

        def journal(tag):
            wanted = {"tag": tag, "event": "rise", "since": began, "limit": 5000}
            return json.loads(handler.GetJournal(json.dumps(wanted)))

        def annunciated(member, wildcard):
            """Fail unless each excursion so far has raised its own alarm, and the wildcard's."""
            wait_until(lambda: len(journal(f"Odd{member[2:]}")) >= excursions.counts[member] > 0)
            wait_until(lambda: len(journal(wildcard)) >= excursions.counts[member])

        # One gets a server of its own, and the other joins the receiver that is observing.
        guest = entry("KatcpBridge", "rx", Host="127.0.0.1", Port=first, Exclude=["ntp*"])
        added = element(own=bridge("own"), guest=guest)
        said = apply(added, "--dry-run")
        assert "start ElementServer/own\n" in said and "  + lab/rx/own\n" in said
        assert "lab/rx/own" not in run("status")
        with excursions.at(rx1=()):
            assert f"start {GUEST} in the running ElementServer/rx\n" in apply(added)
        annunciated("rx1", "AnyDim")
        wait_until(lambda: handler.read_attribute("alarmWarmguest").quality == VALID)
        assert set(master.availableResources) == {"lab/rx/own", GUEST}
        assert GUEST in master.get_attribute_config("warmest").description
        stored(url, f"{GUEST}/rx_lna_temp")
        stored(url, f"{GUEST}/rx_attenuation")
        for port in ports:
            tell(port, "?sim-set rx.lna-temp 39")
        wait_until(lambda: master.warmest == 39 and handler.alarmWarmguest == 1)
        handler.Ack(["Warmguest"])
        assert apply(added).endswith("no changes\n")

        # The guest loses an attribute, gains one and is sampled anew, and then it moves. Even the
        # receiver that observes can take limits, and settings that cost it nothing.
        wait_until(lambda: all(GUEST in handler.GetAlarmData(t) for t in ("AnyLoud", "AnyFast")))
        joined = time.time()
        for name in (
            f"{GUEST}/rx_attenuation",
            f"{ALARMS}/alarmOddguest",
            f"{ALARMS}/alarmAnyFast",
        ):
            events[name] = site.events(name)
        added[RX]["attributes"] = {"fan_speed": {"max_alarm": 99999}}
        added[RX]["properties"] |= {"CommandTimeout": 30, "Sampling": ["rx.* event"]}
        guest["attributes"] = {"fan_speed": {"max_alarm": 88888}}
        guest["properties"] |= {"Exclude": ["fan*"], "Sampling": ["* event"]}
        with excursions.at(rx1=(), rxguest=ports):
            said = apply(added)
            assert "Init" not in said and f"remove fan_speed from {GUEST}\n" in said
            assert site.proxy(GUEST).ntp_server == "127.0.0.1:123"
            assert "fan_speed" not in site.proxy(GUEST).get_attribute_list()
            guest["properties"]["Port"] = free_port()
            assert "the old link is kept" in apply(added, status=1)
            guest["properties"]["Port"] = second
            tell(second, "?sim-set serial-number second")
            assert f"have {GUEST} take up Port as it runs\n" in apply(added)
            assert site.proxy(GUEST).serial_number == "second"
        annunciated("rx1", "AnyDim")
        annunciated("rxguest", "AnyLoud")
        assert site.proxy(RX).get_attribute_config("fan_speed").alarms.max_alarm == "99999"

        for change in ({"Exclude": "fan*"}, {"OnConnect": "call mode off"}, {"SkaLevel": 3}):
            refused = added | {RX: bridge("rx", **change)}
            assert "lab/subarray/1 is SCANNING, and uses lab/rx/1" in apply(refused, status=1)
        assert "is SCANNING" in run("server", "restart", "rx", status=1)
        named = {name: each for name, each in added.items() if name != "lab/rx/own"}
        assert "names lab/rx/own, which is not in this file" in apply(named, status=1)
        needed = added | {"lab/rx/own": bridge("own", Exclude="rx.*")}
        assert "takes rx_lna_temp from lab/rx/own" in apply(needed, status=1)
        foreign = added | {"lab/elt/logger": entry("Logger", "own")}
        assert "would interrupt lab/rx/own" in apply(foreign, status=1)
        assert "change it with `ska-elements apply`" in run("register", file, status=1)
        assert apply(added).endswith("no changes\n")

        site.proxy("lab/rx/own").adminMode = AdminMode.MAINTENANCE
        own, leaving = children(up)["own"], time.time()
        with excursions.at(rx1=()):
            said = apply(element())
        annunciated("rx1", "AnyDim")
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
        assert journal("InputFailure") == []
        assert len(journal("Odd1")) == excursions.counts["rx1"]
        for name, seen in events.items():
            end = leaving if "guest" in name else math.inf
            readings = [r for r in seen.received if r.time.totime() < end]
            assert not {r.quality for r in readings} & {INVALID, WARNING}, name
            assert "guest" in name or not seen.errors, name
            assert name not in steady or len({int(r.value) for r in readings}) == 1, name
        others = [name for name in archive.names(url) if "own" not in name and "guest" not in name]
        assert len(others) > 100
        for name in others:
            history = archive.read(url, name)
            is_gap = (history.quality == int(INVALID)) & (history.time > began)
            assert history.error[is_gap].tolist() == [], name
        for name in ("rx_lna_temp", "rx_attenuation", "psu_voltage"):
            # The guest's own histories end with a gap, where it was removed, and have no other.
            history = stored(url, f"{GUEST}/{name}", lambda h: h.quality[-1] == int(INVALID))
            is_gap = (history.quality[history.time > joined] == int(INVALID)).tolist()
            assert is_gap == sorted(is_gap), name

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
    assert f"have {RX} take up Exclude as it runs\n" in apply(devices)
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
