"""The package in devices/, in the facilities of tango_db/."""

import ast
import importlib
import json

import pytest
import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, ObsState, SimulationMode
from tests.devices.observing_site import do, fail, finish, send
from tests.facility.launched import Launched
from tests.harness import PATIENCE, ROOT, free_port, wait_until


def test_the_package_imports_only_public_names():
    files = list((ROOT / "devices/ska_mid_devices").glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    ours = [n for n in nodes if isinstance(n, ast.ImportFrom) and "ska_elements" in n.module]
    assert {node.module for node in ours} == {"ska_elements.devices", "ska_elements.model"}
    for node in ours:
        assert {each.name for each in node.names} <= set(
            importlib.import_module(node.module).__all__
        )


@pytest.mark.forked
@pytest.mark.system
def test_the_dish_observes_in_one_band_at_a_time(tmp_path):
    with Launched(tmp_path) as site:
        site.launch("up", ROOT / "tango_db/mid-dish.yaml.j2", "--set", "dish=1")
        master = site.proxy("mid_d0001/elt/master", DevState.STANDBY)
        bands = [site.proxy(f"mid_d0001/band/{n}", DevState.DISABLE) for n in range(1, 6)]
        one, two = (site.proxy(f"mid_d0001/receiver/{n}") for n in (1, 2))
        wait_until(lambda: master.healthState == HealthState.OK)
        assert fail(master, "SetBand", 1) == "SetBand is not allowed in STANDBY"
        do(master, "On")
        do(master, "SetBand", 1)
        do(master, "SetBand", 2)
        assert [band.adminMode == AdminMode.ONLINE for band in bands] == [0, 1, 0, 0, 0]
        wait_until(lambda: (one.rx_attenuation, two.rx_attenuation) == (31.5, 6))
        wait_until(lambda: master.selectedBand == 2)

        bands[4].adminMode = AdminMode.NOT_FITTED
        assert fail(master, "SetBand", 5) == "band 5 is NOT_FITTED"
        with pytest.raises(tango.DevFailed, match="there is no band 6"):
            master.SetBand(6)
        site.proxy("mid_d0001/receiver/4").adminMode = AdminMode.NOT_FITTED
        available = ("Band1:1", "Band2:0", "Band3:1", "Band4:0", "Band5:0")
        wait_until(lambda: master.availableCapabilities == available)
        inventory = json.loads(master.GetInventory())
        assert inventory["mid_d0001/receiver/3"]["serial_number"] == "SIM-0001"

        two.sim_set(["rx.lna-temp", "30"])
        wait_until(lambda: bands[1].healthState == master.healthState == HealthState.DEGRADED)
        site.events("mid_d0001/elt/alarms/alarmLnaWarm").wait_value(1)
        assert "mid_d0001/receiver/4 is NOT_FITTED" in fail(master, "SetBand", 4)
        three = site.proxy("mid_d0001/receiver/3")
        three.adminMode = AdminMode.OFFLINE
        three.put_property({"Host": ["127.0.0.1"], "Port": [str(free_port())]})
        three.Init()
        three.simulationMode = SimulationMode.FALSE
        three.adminMode = AdminMode.ONLINE
        wait_until(lambda: three.state() == DevState.UNKNOWN)
        assert "mid_d0001/receiver/3 has lost its instrument" in fail(master, "SetBand", 3)
        assert [band.adminMode == AdminMode.ONLINE for band in bands] == [0, 1, 0, 0, 0]
        assert (master.selectedBand, two.rx_attenuation) == (2, 6)
        three.adminMode = AdminMode.NOT_FITTED

        # The receiver in use is taken away, so that it cannot be muted, and later comes back.
        two.adminMode = AdminMode.MAINTENANCE
        do(master, "SetBand", 1)
        wait_until(lambda: "band/2 is out of service, and has not" in str(master.healthInfo))
        two.adminMode = AdminMode.ONLINE
        do(master, "SetBand", 2)
        do(master, "Off")
        wait_until(lambda: (master.selectedBand, two.state()) == (0, DevState.OFF))


@pytest.mark.forked
@pytest.mark.system
def test_sixteen_subarrays_observe_at_once(tmp_path):
    with Launched(tmp_path) as site:
        # On a loaded machine `up` stops waiting for the server of 80 devices, which still comes.
        site.launch("up", ROOT / "tango_db/mid-csp.yaml", until="Ctrl-C")
        master = site.proxy("mid_csp/elt/master", DevState.STANDBY)
        wait_until(lambda: str(master.capabilityStates).count("IDLE") == 64, 3 * PATIENCE)
        assert "not initialised" not in next(tmp_path.rglob("*.subarrays.log")).read_text()
        subarrays = [site.proxy(f"mid_csp/subarray/{n:02}", DevState.DISABLE) for n in range(1, 17)]
        for subarray in subarrays:
            subarray.adminMode = AdminMode.ONLINE
        first, source = subarrays[0], site.proxy("mid_csp_cbf/input/1", DevState.ON)
        do(first, "AssignResources", [source.name()])
        assert "outside band 2" in fail(
            first, "Configure", {"frequencyBand": 2, "centreFrequency": 5}
        )

        def everywhere(command, *argument):
            replies = [send(subarray, command, *argument) for subarray in subarrays]
            assert [text for code, text in map(finish, subarrays, replies) if code] == []

        wanted = {"Imaging": {}, "PssBeams": {"instances": 90}}
        everywhere("Configure", {"frequencyBand": 2, "capabilities": wanted})
        available = ("Imaging:0", "PssBeams:60", "PstBeams:16", "VlbiBeams:4")
        wait_until(lambda: master.availableCapabilities == available)
        do(first, "Reconfigure", {"capabilities": {"Imaging": {"attenuation": 20}}})
        everywhere("Scan", {"id": 7})
        assert (first.frequencyBand, first.centreFrequency, first.scanID) == (2, 1355, "7")
        assert first.obsModes == ("IMG_CONTINUUM", "PULSAR_SEARCH")
        wait_until(lambda: source.rx_attenuation == 20)
        wait_until(lambda: "".join(master.capabilityStates).count("SCANNING") == 32)
        everywhere("Abort")
        everywhere("Reset")
        assert {subarray.obsState for subarray in subarrays} == {ObsState.IDLE}
        wait_until(lambda: master.availableCapabilities == master.maxCapabilities)


@pytest.mark.forked
@pytest.mark.system
def test_each_subarray_of_the_aperture_array_forms_a_station_beam(tmp_path):
    with Launched(tmp_path) as site:
        values = "--set", "stations=2", "--set", "warm=40"
        site.launch("up", ROOT / "tango_db/low-lfaa.yaml.j2", *values, until="Ctrl-C")
        master = site.proxy("low_lfaa/elt/master", DevState.STANDBY)
        wait_until(lambda: master.healthState == HealthState.OK)
        assert master.maxCapabilities == ("LStnBeams:16",)
        subarrays = [site.proxy(f"low_lfaa/subarray/{n:02}", DevState.DISABLE) for n in (1, 16)]
        for n, subarray in enumerate(subarrays, 1):
            subarray.adminMode = AdminMode.ONLINE
            tiles = [f"low_lfaa/tile/00{n}_0{tile}" for tile in (1, 2)]
            do(subarray, "AssignResources", [f"low_lfaa/station/00{n}", *tiles])
            do(subarray, "Configure", {"capabilities": {"LStnBeams": {"attenuation": 10 * n}}})
            do(subarray, "Scan", {"id": n})
        assert {subarray.obsState for subarray in subarrays} == {ObsState.SCANNING}
        wait_until(lambda: master.availableCapabilities == ("LStnBeams:14",))
        one, two = (site.proxy(f"low_lfaa/tile/00{n}_02") for n in (1, 2))
        wait_until(lambda: (one.rx_attenuation, two.rx_attenuation) == (10, 20))

        # The handler has rendered its own rule file, with both values.
        alarms = site.proxy("low_lfaa/elt/alarms")
        assert json.loads(alarms.GetAlarmRule("Station002Warm"))["formula"].endswith("> 40.0")
        two.sim_set(["rx.lna-temp", "41"])
        wait_until(lambda: alarms.activeAlarms == ("Station002Warm",))
