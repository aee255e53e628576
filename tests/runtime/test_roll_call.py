"""One request stands in for a probe of each of a server's devices, and hides none that is lost."""

import json

import tango

from tests.harness import wait_until
from tests.runtime.rigs import start_rigs
from tests.runtime.test_subscriber import wait_for, wait_for_loss, watcher

__all__ = ["watcher"]

COUNT = 50
"""So many that the reads which confirm their values are 20 s apart."""


def watch_all(site, watcher):
    _, *rigs = start_rigs(site, COUNT)
    readings = [watcher.watch(f"{rig.dev_name()}/level")[0] for rig in rigs]
    for each in readings:
        wait_for(each, 0)
    sessions = [source._session for source in watcher.subscriber._sources.values()]
    began = max(session.began for session in sessions)
    answered = sessions[0].contact.answered
    wait_until(lambda: len(answered) == COUNT and min(answered.values()) > began + 7)
    return rigs, readings


def test_responsive_devices_are_not_probed_and_one_that_is_stuck_or_gone_is_lost(site, watcher):
    rigs, readings = watch_all(site, watcher)
    probed = [rig for rig in rigs if any("state" in line for line in rig.black_box(50)[:3])]
    assert len(probed) < COUNT / 2  # A machine that stalls can cost a roll call.
    site.db.delete_device(rigs[0].dev_name())
    rigs[2].UpdateServer()
    wait_for_loss(readings[0], rigs[0].dev_name())
    assert rigs[0].dev_name() not in rigs[2].GetResponsiveDevices()[1]
    # It is the one that is asked about the others.
    contact = watcher.subscriber._sources[rigs[2].dev_name()]._session.contact
    asked = wait_until(lambda: contact.roll_call._proxy and [contact.roll_call._proxy.dev_name()])
    stuck = [rig.dev_name() for rig in rigs].index(asked[0])
    tango.DeviceProxy(asked[0]).command_inout_asynch("Hog", 40.0, True)
    wait_for_loss(readings[stuck], "stuck in a request")
    assert [n for n, each in enumerate(readings) if any(r.reason for r in each)] == [0, stuck]


def test_a_sibling_of_the_watcher_that_is_stuck_or_gone_is_lost(site):
    _, watching, gone, stuck, *others = start_rigs(site, COUNT)
    for rig in (gone, stuck, *others):
        watching.Watch(f"{rig.dev_name()}/level")

    def reasons():
        return {name[:-6]: reading[3] for name, reading in json.loads(watching.Heard()).items()}

    wait_until(lambda: list(reasons().values()) == [""] * (COUNT - 1))
    site.db.delete_device(gone.dev_name())
    watching.UpdateServer()
    wait_until(lambda: reasons()[gone.dev_name()])
    stuck.command_inout_asynch("Hog", 40.0, True)
    wait_until(lambda: reasons()[stuck.dev_name()])  # by a probe, or by a read that was planned
    assert {name for name, why in reasons().items() if why} == {gone.dev_name(), stuck.dev_name()}
