"""Changes of a device's interface, and Tango's thread that announces them."""

import concurrent.futures
import signal
import time

import pytest
import tango

from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import define, put, start_rigs

DEADLOCK = "while trying to push the device interface change"


def announcements(rig):
    """Subscribe, and keep the names of the attributes and commands in each event."""
    heard = []

    def take(event):
        if not event.err:
            heard.append({a.name for a in event.att_list} | {c.cmd_name for c in event.cmd_list})

    return heard, rig.subscribe_event(tango.EventType.INTERFACE_CHANGE_EVENT, take)


def define_with_a_slow_database(site, rig, names):
    """Adding an attribute asks the database, which here keeps pausing for longer than 50 ms."""
    rig.set_timeout_millis(PATIENCE * 1000)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        defining = pool.submit(define, rig, *names)
        for _ in range(8):
            site.database_process.send(signal.SIGSTOP)
            time.sleep(0.12)  # the pause itself
            site.database_process.send(signal.SIGCONT)
            time.sleep(0.03)
    defining.result()


def just_booted():
    return ["unshare", "--time", f"--monotonic=-{int(time.monotonic()) - 5}"]


@pytest.mark.parametrize("fresh", [False, pytest.param(True, marks=pytest.mark.system)])
def test_slow_changes_are_announced_without_a_deadlock(site, fresh):
    process, rig = start_rigs(site, prefix=just_booted() if fresh else [])
    heard, number = announcements(rig)
    names = {f"p{n}" for n in range(600)}
    define_with_a_slow_database(site, rig, names)
    wait_until(lambda: heard[-1] == heard[0] | names)
    define(rig, "p1")
    wait_until(lambda: heard[-1] == heard[0] | {"p1"})
    assert all(each - names == heard[0] for each in heard)
    rig.unsubscribe_event(number)
    assert DEADLOCK not in process.output


@pytest.mark.system
def test_slow_changes_on_a_freshly_booted_host_neither_deadlock_nor_crash(site):
    process, rig = start_rigs(site, prefix=just_booted())
    define_with_a_slow_database(site, rig, [f"p{n}" for n in range(600)])
    put(rig, "p1", 1)
    assert rig.read_attribute("p1").value == 1
    assert process.stop() == 0
    assert DEADLOCK not in process.output


@pytest.mark.system
def test_a_subclass_can_add_attributes_itself_on_a_freshly_booted_host(site):
    site.add("Bulk", "test/one/1")
    process = site.start("one", "tests.peers.bulk", prefix=just_booted())
    bulk = site.proxy("test/one/1")
    admin = tango.DeviceProxy(bulk.adm_name())
    wait_until(lambda: any("ZmqEventSubscriptionChange" in line for line in admin.black_box(9)))
    bulk.AddPlainly("first")
    # The crash comes from Tango's interface-change thread, which ends by reading the interface.
    wait_until(lambda: any("get_attribute_config" in line for line in bulk.black_box(5)))
    assert "first" in bulk.get_attribute_list()
    assert process.stop() == 0


def test_a_change_just_before_init_is_announced(site):
    _, rig = start_rigs(site)
    heard, number = announcements(rig)
    site.events("test/one/1/level")
    define(rig, "late")
    rig.Init()
    wait_until(lambda: "late" in heard[-1])
    rig.unsubscribe_event(number)
