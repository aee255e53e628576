import json

from tango import DevState

from ska_elements.model import AdminMode, HealthState, ObsState, ResultCode
from tests.devices.observing_site import do, fail, finish, send
from tests.devices.test_subarray_restarts import CAPTURING, RX, Element
from tests.harness import wait_until
from tests.runtime.rigs import INVALID, start_rigs

MASTER = "test/elt/master"
RIGS = [f"test/one/{number}" for number in (1, 2, 3)]


def start(site, count, **settings):
    _, *rigs = start_rigs(site, 3)
    site.add("ElementMaster", MASTER, "master", Children=RIGS, MaxCapabilities="Beams:4")
    names = [f"test/subarray/{number}" for number in range(count)]
    for number, name in enumerate(names):
        site.add("Subarray", name, "subarrays", SubID=number, CapabilityTypes="Beams", **settings)
    site.master, site.subarrays = site.start("master"), site.start("subarrays")
    return site.proxy(MASTER), [site.proxy(name, DevState.ON) for name in names], rigs


def test_concurrent_requests_have_one_winner(site):
    master, subarrays, _ = start(site, 6)

    def race(command, argument):
        replies = [send(subarray, command, argument) for subarray in subarrays]
        results = map(finish, subarrays, replies)
        return [s for s, result in zip(subarrays, results, strict=True) if not result.code]

    for _ in range(5):
        (winner,) = race("AssignResources", RIGS[:2])
        assert master.assignedResources == tuple(f"{rig} {winner.name()}" for rig in RIGS[:2])
        assert sum(len(subarray.assignedResources) for subarray in subarrays) == 2
        do(winner, "ReleaseAllResources")
    assert len(race("Configure", {"capabilities": {"Beams": {"instances": 2}}})) == 2
    wait_until(lambda: master.availableCapabilities == ("Beams:0",))


def test_maintenance_goes_only_with_maintenance(site):
    master, (science, works), rigs = start(site, 2)
    rigs[0].adminMode, works.adminMode = AdminMode.MAINTENANCE, AdminMode.MAINTENANCE
    assert f"{RIGS[0]} is in MAINTENANCE" in fail(science, "AssignResources", RIGS)
    assert (science.assignedResources, master.availableResources) == ((), tuple(RIGS))
    do(works, "AssignResources", RIGS[:2])
    rigs[0].SetHealth("FAILED")
    wait_until(lambda: any(f"{RIGS[0]} is FAILED" in line for line in works.healthInfo))
    assert works.healthState == HealthState.DEGRADED
    works.adminMode = AdminMode.ONLINE
    wait_until(lambda: works.healthState == HealthState.OK)
    assert any(f"{RIGS[0]} is left out" in line for line in works.healthInfo)


def test_bookings_outlive_the_master_and_the_subarrays(site):
    master, (first, second), _ = start(site, 2)
    do(first, "AssignResources", RIGS[:1])
    do(first, "Configure", {"capabilities": {"Beams": {"instances": 3}}})
    do(second, "AssignResources", RIGS[1:])
    site.master.kill()
    do(second, "ReleaseResources", RIGS[2:])
    assert f"the master {MASTER}" in fail(second, "AssignResources", RIGS[2:])
    wait_until(lambda: "the pool is not up to date" in "".join(second.healthInfo))
    site.master = site.start("master")
    wait_until(lambda: master.availableResources == (RIGS[2],))
    assert wait_until(lambda: master.availableCapabilities) == ("Beams:1",)
    assert "is assigned to test/subarray/0" in fail(second, "AssignResources", RIGS[:1])

    wait_until(lambda: master.subarrayStates)
    site.subarrays.kill()
    wait_until(lambda: json.loads(master.subarrayStates[0])["obsState"] is None)
    site.master.kill()
    site.subarrays = site.start("subarrays")
    site.proxy(first.name(), DevState.INIT)
    assert first.read_attribute("obsState").quality == INVALID
    assert first.Configure("")[0][0] == ResultCode.FAILED
    site.master = site.start("master")
    for subarray in (first, second):
        site.proxy(subarray.name(), DevState.ON)
    assert (first.obsState, first.assignedResources) == (ObsState.FAULT, (RIGS[0],))
    assert (second.obsState, second.assignedResources) == (ObsState.IDLE, (RIGS[1],))
    do(first, "Reset")
    wait_until(lambda: master.availableCapabilities == ("Beams:4",))

    # One is deleted, and the other comes back out of service.
    site.subarrays.kill()
    site.db.delete_device("test/subarray/0")
    site.configure("test/subarray/1", adminMode=AdminMode.OFFLINE)
    master.Init()
    site.start("subarrays")
    wait_until(lambda: master.availableResources == tuple(RIGS))


def test_a_subarray_that_went_offline_with_an_instrument_running_degrades_the_master(site):
    element = Element(site, CAPTURING)
    do(element.subarray, "Configure", {"stream": "a"})
    do(element.subarray, "Scan", {})
    element.rx.adminMode = AdminMode.OFFLINE
    element.subarray.adminMode = AdminMode.OFFLINE
    wait_until(lambda: "has not stopped its instruments" in str(element.master.healthInfo))
    assert element.master.healthState == HealthState.DEGRADED
    wait_until(lambda: RX in str(element.subarray.healthInfo))
