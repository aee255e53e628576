"""Subarrays, capabilities and instruments are killed, and aiokatcp says what it was told."""

import json
import sys

import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, ObsState
from tests.devices.observing_site import do, fail
from tests.harness import free_port, wait_for_port, wait_until

IDLE, CONFIGURING, READY, SCANNING, PAUSED, ABORTED, FAULT = ObsState
MASTER, SUBARRAY, CAPABILITY, RX = "t/elt/master", "t/subarray/1", "t/imaging/1", "t/rx/1"
CAPTURING = [
    "Configure call */rx/* point {az}",
    "Scan call */rx/* capture_start {stream}",
    "Abort call */rx/* capture_stop {stream}",
]
FIELDS = {"ConfigureFields": ["az", "stream"]}


class Element:
    """A bridged instrument, with the subarray and the capability each in a server of its own."""

    def __init__(self, site, actions=(), capability_actions=None):
        self.site, self.port = site, free_port()
        self.start_instrument()
        site.add("KatcpBridge", RX, Host="127.0.0.1", Port=self.port)
        site.add("ElementMaster", MASTER, Children=RX, MaxCapabilities="Imaging:1")
        own = {"SubID": 1, "Actions": list(actions) or None, **FIELDS}
        site.add("Subarray", SUBARRAY, "subarray", CapabilityTypes="Imaging", **own)
        self.servers = {}
        if capability_actions:
            own |= {"Actions": capability_actions, "adminMode": None}
            site.add("Capability", CAPABILITY, "capability", CapType="Imaging", **own)
            self.servers["capability"] = site.start("capability")
        self.servers |= {name: site.start(name) for name in ("one", "subarray")}
        self.rx, self.master = site.proxy(RX, DevState.ON), site.proxy(MASTER)
        self.subarray = site.proxy(SUBARRAY, DevState.ON)
        do(self.subarray, "AssignResources", [RX])

    def start_instrument(self):
        command = [sys.executable, "-m", "tests.peers.capturing", self.port]
        self.instrument, self._seen = self.site.run(command), 0
        wait_for_port(self.port)

    def heard(self):
        """The requests that the instrument has carried out since the last call."""
        lines = [line[1:] for line in self.instrument.output.splitlines() if line.startswith("?")]
        news, self._seen = lines[self._seen :], len(lines)
        return news

    def restart(self, server, device, state=DevState.ON, meanwhile=lambda: None):
        self.servers[server].kill()
        meanwhile()
        self.servers[server] = self.site.start(server)
        return self.site.proxy(device, state)


def test_a_restarted_capability_stops_its_receiver(site):
    element = Element(site, capability_actions=CAPTURING)
    subarray, wanted = element.subarray, {"capabilities": {"Imaging": {"stream": "corr"}}}
    do(subarray, "Configure", wanted)
    do(subarray, "Scan", {})
    capability = element.restart("capability", CAPABILITY)
    assert (capability.obsState, capability.devicesToStop) == (FAULT, (RX,))
    wait_until(lambda: subarray.healthState == HealthState.FAILED)
    assert element.heard() == ["capture-start corr"]
    do(subarray, "Abort")
    assert element.heard() == ["capture-stop corr"]
    do(subarray, "Reset")
    do(subarray, "ReleaseAllResources")
    assert (element.heard(), element.master.availableResources) == ([], (RX,))

    # The instrument goes for good, and the capability is taken out of service meanwhile.
    do(subarray, "AssignResources", [RX])
    do(subarray, "Configure", wanted)
    do(subarray, "Scan", {})
    element.instrument.kill()
    site.proxy(RX, DevState.UNKNOWN)
    capability.adminMode = AdminMode.OFFLINE
    wait_until(lambda: capability.obsState == FAULT)
    assert capability.healthInfo[0].startswith(f"Deactivate failed: {RX}")
    left = f"{CAPABILITY} is out of service, and has not stopped its instruments"
    wait_until(lambda: left in element.master.healthInfo)
    for command in ("Abort", "Reset"):
        assert f"{RX}: the instrument is not connected" in fail(subarray, command)
    assert f"{RX} may still be running" in fail(subarray, "ReleaseAllResources")
    do(subarray, "Abandon", [RX])
    do(subarray, "Reset")
    do(subarray, "ReleaseAllResources")
    assert (capability.obsState, capability.adminMode) == (IDLE, AdminMode.OFFLINE)


def test_a_restarted_subarray_stops_the_stream_that_it_started(site):
    element = Element(site, CAPTURING)
    subarray, record = element.subarray, site.folder / "state/t@subarray@1.observation.json"

    def scan(stream):
        do(subarray, "Configure", {"stream": stream})
        do(subarray, "Scan", {})
        assert element.heard() == [f"capture-start {stream}"]

    scan("a")
    subarray = element.restart("subarray", SUBARRAY)
    assert (subarray.obsState, json.loads(subarray.currentConfiguration)) == (
        FAULT,
        {"stream": "a"},
    )
    do(subarray, "Reset")
    assert element.heard() == ["capture-stop a"]

    # Its file is lost, then damaged, and then given up.
    scan("b")
    for text, cause in [(None, "is missing"), ("{", "cannot be read")]:
        record.write_text(text) if text else record.unlink()
        subarray.Init()
        site.proxy(SUBARRAY, DevState.ON)
        assert (subarray.obsState, subarray.devicesToStop) == (FAULT, (SUBARRAY,))
        assert f"the record {record} {cause}" in subarray.healthInfo[0]
        assert f"Abandon {SUBARRAY}" in fail(subarray, "Reset")
    do(subarray, "Abandon", [SUBARRAY])
    do(subarray, "Reset")
    assert [file.read_text() for file in record.parent.glob("*.damaged")] == ["{"]

    # Its file cannot be written.
    (obstacle := record.with_suffix(".new")).mkdir()
    assert f"cannot be stored in {record}" in fail(subarray, "Configure", {"az": 1})
    assert (subarray.obsState, element.heard()) == (IDLE, [])
    obstacle.rmdir()

    # It comes back out of service.
    scan("c")
    subarray = element.restart(
        "subarray",
        SUBARRAY,
        DevState.DISABLE,
        lambda: site.configure(SUBARRAY, adminMode=AdminMode.OFFLINE),
    )
    wait_until(lambda: element.master.availableResources == (RX,))
    assert element.heard() == ["capture-stop c"]
    wait_until(lambda: subarray.obsState == IDLE)


def test_settings_that_were_changed_or_lost_are_made_again(site):
    element = Element(site, CAPTURING)
    subarray, pointing = element.subarray, {"az": 30, "stream": "a"}
    for command in ("Configure", "Configure", "Reconfigure"):
        element.rx.point(["0"])
        do(subarray, command, pointing)
        assert element.heard() == ["point 0", "point 30"]

    def reboot():
        element.instrument.kill()
        site.proxy(RX, DevState.UNKNOWN)
        element.start_instrument()

    for upset in (reboot, lambda: tango.DeviceProxy(RX).Init(), lambda: element.restart("one", RX)):
        wait_until(lambda: subarray.healthState == HealthState.OK)
        if upset is reboot:
            do(subarray, "Scan", {})
        upset()
        site.proxy(RX, DevState.ON)
        # All that is left in the end, when the bridge looks well again, is the loss.
        wait_until(
            lambda: (
                [line.split(",")[0] for line in subarray.healthInfo or () if RX in line]
                == [f"{RX} may have lost its settings"]
            )
        )
        assert (subarray.healthState, subarray.configurationProgress) == (HealthState.FAILED, 0)
        assert "Configure again" in fail(subarray, "Scan", {})
        do(subarray, "EndScan")
        element.heard()
        do(subarray, "Reconfigure", {})
        assert element.heard() == ["point 30"]
    wait_until(lambda: subarray.healthState == HealthState.OK)


def test_a_restart_that_is_too_quick_to_show_in_state_is_noticed(site):
    plain, ours = "t/plain/1", "t/ours/1"
    site.add("Forgetful", plain, "Forgetful/one")
    site.add("Slow", ours, Journal=site.folder / "journal")
    site.add("ElementMaster", MASTER, Children=[plain, ours])
    # The Init that Configure itself sends is no loss.
    actions = ["Configure call * Init", "Configure write * gain 5"]
    site.add("Subarray", SUBARRAY, Actions=actions)
    site.start(module="tests.peers.forgetful")
    site.start(module="tests.peers.slow")
    subarray = site.proxy(SUBARRAY, DevState.ON)
    do(subarray, "AssignResources", [plain, ours])

    def configure():
        do(subarray, "Reconfigure" if subarray.obsState == READY else "Configure", {})
        assert [site.proxy(name).gain for name in (plain, ours)] == [5, 5]
        do(subarray, "Scan", {})
        do(subarray, "EndScan")

    def wait_for_loss(name, cause=""):
        wait_until(lambda: f"{name} may have lost its settings{cause}" in str(subarray.healthInfo))

    configure()
    site.proxy(plain).Init()
    assert f"{plain} may have lost its settings" in fail(subarray, "Scan", {})
    for name in (plain, ours):
        configure()
        site.proxy(name).Init()
        wait_for_loss(name)

    # One that Configure skipped has no settings when it is back.
    site.proxy(ours, DevState.ON).adminMode = AdminMode.MAINTENANCE
    do(subarray, "Configure", {})
    wait_until(lambda: subarray.healthState == HealthState.OK)
    site.proxy(ours).adminMode = AdminMode.ONLINE
    wait_for_loss(ours, ", as it was out of service during Configure")

    configure()
    for name in (plain, ours):
        tango.DeviceProxy(site.proxy(name).adm_name()).DevRestart(name)
        wait_for_loss(name)
