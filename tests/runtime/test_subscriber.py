import itertools
import json
import logging
import math
import signal
import subprocess
import sys
import threading

import pytest
import tango

from ska_elements.model import Quality, State
from ska_elements.runtime.subscribe import (
    inbox,
    interface_watch,
    link,
    renewal,
    session,
    stall,
    subscriptions,
)
from ska_elements.runtime.subscribe.session import Session
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker
from tests.harness import PATIENCE, Site, free_port, wait_until
from tests.runtime.rigs import MODULE, configure, define, put, start_rigs


class Watcher:
    def __init__(self):
        self.drops = []
        self.worker = Worker("test", logging.getLogger("test"))
        self.subscriber = Subscriber(self.worker, lambda: self.drops.append(1))

    def watch(self, name):
        readings = []
        return readings, self.subscriber.watch(name, readings.append)


@pytest.fixture
def watcher(site):
    watcher = Watcher()
    with watcher.subscriber:
        yield watcher


def wait_for(readings, value):
    wait_until(lambda: readings and readings[-1].value == value, what=f"{value} in {readings}")


def wait_for_loss(readings, reason):
    wait_until(lambda: readings and reason in readings[-1].reason, what=f"{reason} in {readings}")
    assert readings[-1].quality is Quality.INVALID


def wait_for_requests(proxy, text, count):
    seen = set()
    wait_until(
        lambda: seen.update(x for x in proxy.black_box(50) if text in x) or len(seen) >= count
    )


def is_pinging(thread):
    return thread.name == "server elementserver/one"


def test_any_start_order_a_kill_and_a_hang(site, watcher):
    readings, _ = watcher.watch("TEST/one/1/Level")
    wait_for_loss(readings, "not defined")
    site.add("Rig", "test/one/1")
    wait_for_loss(readings, "not running")
    for _ in range(2):
        process = site.start(module=MODULE)
        wait_for(readings, 0)
        put(site.proxy("test/one/1"), "level", 1, "WARNING")
        wait_for(readings, 1)
        assert readings[-1].quality is Quality.WARNING
        process.kill()
        wait_for_loss(readings, "test/one/1: it cannot be reached")
    process = site.start(module=MODULE)
    wait_for(readings, 0)
    process.send(signal.SIGSTOP)
    wait_for_loss(readings, "test/one/1: it does not answer")
    process.send(signal.SIGCONT)
    wait_for(readings, 0)
    rig = site.proxy("test/one/1")
    configure(rig, "level", abs_change=100)  # so that only reads bring the new levels
    for level in (1, 2, 3):  # The events that a partition held back come after newer reads.
        put(rig, "level", level)
        wait_until(lambda n=level: rig.Replay(readings[-1].time - 1e-4) or readings[-1].value == n)
    assert -1 not in [reading.value for reading in readings]


def test_values_are_read_while_tango_holds_up_all_events(site, watcher):
    _, rig = start_rigs(site)
    readings, _ = watcher.watch("test/one/1/level")
    wait_for(readings, 0)
    held, released = threading.Event(), threading.Event()
    mode, kind = tango.EventSubMode.Sync, tango.EventType.CHANGE_EVENT
    number = rig.subscribe_event("level", kind, lambda _: held.set() or released.wait(), mode)
    wait_until(lambda: put(rig, "level", 1) or held.is_set())
    with stall.changing_subscriptions():
        for level in (2, 3, 4):
            put(rig, "level", level)
            wait_for(readings, level)
    released.set()
    rig.unsubscribe_event(number)


SUBSCRIBE_TOGETHER = """
import contextlib, pathlib, threading, tango
from ska_elements.runtime.subscribe.stall import changing_subscriptions

def subscribe(proxy):
    with tango.EnsureOmniThread():
        together.wait()
        with changing_subscriptions():
            proxy.subscribe_event("level", tango.EventType.CHANGE_EVENT, lambda _: None)

together = threading.Barrier(8)
proxies = [tango.DeviceProxy("test/one/1") for _ in range(together.parties)]
threads = [threading.Thread(target=subscribe, args=[proxy]) for proxy in proxies]
[thread.start() for thread in threads]
[thread.join() for thread in threads]
names = []
for thread in pathlib.Path("/proc/self/task").iterdir():
    with contextlib.suppress(OSError):  # A thread that was joined may only now be leaving.
        names.append((thread / "comm").read_text())
print(sum(name.startswith("ZMQbg/IO") for name in names), "consumers", flush=True)
input()
"""


def test_first_subscriptions_made_together_share_one_consumer(site):
    start_rigs(site)
    for _ in range(3):
        client = site.run([sys.executable, "-c", SUBSCRIBE_TOGETHER], stdin=subprocess.PIPE)
        client.wait_for("consumers")
        assert client.output.splitlines() == ["1 consumers"]
        client.kill()
        client.popen.stdin.close()


def test_a_hung_server_does_not_hold_up_another(site, watcher):
    hung, _ = start_rigs(site, server="hung")
    _, rig = start_rigs(site)
    lost, _ = watcher.watch("test/hung/1/level")
    readings, _ = watcher.watch("test/one/1/level")
    wait_for(lost, 0)
    wait_for(readings, 0)
    hung.send(signal.SIGSTOP)
    wait_for_loss(lost, "does not answer")
    put(rig, "level", 3)
    wait_for(readings, 3)
    assert all(reading.quality is Quality.VALID for reading in readings)


def test_restarts_that_no_ping_misses_are_noticed(site, watcher):
    endpoint = {"ORBendPoint": f"giop:tcp:127.0.0.1:{free_port()}"}
    process, rig = start_rigs(site, env=endpoint)
    readings, _ = watcher.watch("test/one/1/level")
    admin = site.proxy("dserver/ElementServer/one")

    def start_again():
        process.kill()
        site.start(module=MODULE, env=endpoint)

    for restart in (rig.Init, lambda: admin.DevRestart("test/one/1"), start_again):
        put(site.proxy("test/one/1"), "level", 1)
        wait_for(readings, 1)
        restart()
        wait_for(readings, 0)
    rig = site.proxy("test/one/1")
    rig.Burst(3)
    wait_for(readings, 3)


def test_attributes_that_appear_change_and_go(site, watcher):
    _, rig = start_rigs(site)
    lists = []
    watcher.subscriber.watch_attributes("test/one/1", lists.append)
    readings, feed = watcher.watch("test/one/1/mode")
    wait_for_loss(readings, "not found")
    assert "level" in wait_until(lambda: lists)[-1]
    for labels in (["a", "b"], ["c", "d", "e"]):
        define(rig, {"name": "mode", "dtype": "enum", "labels": labels})
        put(rig, "mode", len(labels) - 1)
        wait_for(readings, len(labels) - 1)
        wait_until(lambda labels=labels: feed.labels == tuple(labels) and "mode" in lists[-1])
    define(rig)
    wait_for_loss(readings, "not found")
    wait_until(lambda: "mode" not in lists[-1])
    revision = rig.interfaceRevision
    define(rig)
    assert rig.interfaceRevision == revision
    define(rig, "other")
    assert rig.interfaceRevision > revision
    wait_until(lambda: "other" in lists[-1])


def test_an_attribute_without_events_is_polled(site, watcher):
    site.add("Plain", "test/plain/1")
    _, rig = start_rigs(site)
    values, polled = watcher.watch("test/plain/1/value")
    states, state = watcher.watch("test/plain/1/State")
    levels, pushed = watcher.watch(site.full_name("test/one/1/level"))
    wait_for(values, 1)
    site.proxy("test/plain/1").value = 2
    wait_for(values, 2)
    site.proxy("test/plain/1").value = -1  # which makes it fail every request that wants `value`
    wait_for_loss(values, "the cable is out")
    site.proxy("test/plain/1").Off()
    wait_for(states, State.OFF)
    site.proxy("test/plain/1").value = 3
    wait_for(values, 3)
    wait_for(levels, 0)
    assert state.labels[State.FAULT] == "FAULT"
    assert (polled.polled, pushed.polled, pushed.thresholded) == (True, False, False)
    configure(rig, "level", rel_change=1)
    pushed.refresh()
    assert pushed.thresholded


def test_feeds_share_a_subscription_and_end_alone(site, watcher):
    _, rig = start_rigs(site)
    first, feed = watcher.watch("test/one/1/level")
    wait_for(first, 0)
    second, last = watcher.watch("test/one/1/level")
    wait_for(second, 0)
    feed.cancel()
    put(rig, "level", 1)
    wait_for(second, 1)
    assert first[-1].value == 0
    last.cancel()
    third, _ = watcher.watch("test/one/1/level")
    wait_for(third, 1)


def test_a_change_whose_event_is_lost_just_after_subscribing_is_read(site, watcher, monkeypatch):
    _, rig = start_rigs(site)
    configure(rig, "level", abs_change=10)  # so that a small change has no event
    heard = site.events("test/one/1/level")
    put(rig, "level", 100)
    heard.wait_value(100)
    fetch = Session._fetch

    def fetch_then_change(self, links, counts):
        fetch(self, links, counts)
        if any(link.channel.name == "level" for link in links):
            put(rig, "level", 101)

    monkeypatch.setattr(Session, "_fetch", fetch_then_change)
    readings, _ = watcher.watch("test/one/1/level")
    wait_for(readings, 101)
    assert (readings[0].value, heard.values[-1]) == (100, 100)


def test_dropped_events_are_counted_and_the_value_is_read_again(site, watcher, monkeypatch):
    _, rig = start_rigs(site)
    readings, _ = watcher.watch("test/one/1/level")
    wait_for(readings, 0)
    monkeypatch.setattr(inbox, "MAX_BACKLOG", 0)
    wait_until(lambda: rig.Burst(50) or watcher.drops)
    put(rig, "level", -1)
    wait_for(readings, -1)


def test_a_device_stuck_in_a_command_is_lost_although_it_answers_pings(site, watcher):
    site.add("Plain", "test/plain/1")
    process, rig = start_rigs(site)
    readings, _ = watcher.watch("test/one/1/note")
    sibling, _ = watcher.watch("test/plain/1/value")
    put(rig, "note", "fine")
    wait_for(readings, "fine")
    # The first two reads would notice it too, but only the probe goes on for ever.
    wait_for_requests(rig, "(note)", 3)
    rig.command_inout_asynch("Hog", 600.0, True)
    wait_until(lambda: any("stuck in a request" in r.reason for r in readings), PATIENCE + 10)
    rig.ping()
    assert readings[-1].quality is Quality.INVALID
    site.proxy("test/plain/1").value = 2
    wait_for(sibling, 2)
    assert all(reading.quality is Quality.VALID for reading in sibling)
    process.kill()


def test_a_servers_devices_share_its_pings_its_loss_and_its_return(site, watcher, monkeypatch):
    monkeypatch.setattr(session, "_TIME_SLICE", 0.002)
    process, *rigs = start_rigs(site, 8)
    define(rigs[0], *(f"p{number}" for number in range(100)))
    watched = [watcher.watch(f"{rig.dev_name()}/level")[0] for rig in rigs]
    many = [watcher.watch(f"test/one/1/p{number}") for number in range(100)]
    wait_until(lambda: all(readings and feed.info for readings, feed in many))
    wait_until(lambda: put(rigs[0], "p99", 7) or many[-1][0][-1].value == 7)
    wait_until(lambda: all(watched))
    wait_for_requests(site.proxy("dserver/ElementServer/one"), "Operation ping", 4)
    assert sum("Operation ping" in line for line in rigs[-1].black_box(50)) <= 2
    process.kill()
    for readings in watched:
        wait_for_loss(readings, "it cannot be reached")
    site.start(module=MODULE)
    for readings in watched:
        wait_for(readings, 0)
    assert any(map(is_pinging, threading.enumerate()))
    watcher.subscriber.close()
    wait_until(lambda: not any(map(is_pinging, threading.enumerate())))


def test_samples_carry_set_points_and_show_where_events_were_dropped(site, watcher, monkeypatch):
    _, rig = start_rigs(site)
    define(rig, {"name": "gain", "writable": True, "unit": "dB"})
    rig.gain = 1
    samples, infos, labels = [], [], []
    watcher.subscriber.watch_labels("test/one/1", labels.append)
    watcher.subscriber.watch_samples("test/one/1/gain", infos.append, samples.append)
    wait_for(samples, 1)
    assert (samples[-1].set_point, samples[-1].pushed, infos[0].unit) == (1, False, "dB")
    assert wait_until(lambda: labels)[-1]["level"] == "Level"
    wait_until(lambda: rig.write_attribute("gain", 2) or samples[-1].pushed)
    assert samples[-1].time <= samples[-1].received
    monkeypatch.setattr(inbox, "MAX_BACKLOG", 0)
    rig.gain = 3
    wait_for(samples, 3)
    assert "a full queue dropped events" in [sample.reason for sample in samples]


def test_large_events_behind_a_busy_worker_are_limited_by_their_bytes(site, watcher, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_BYTES", 10_000)
    _, rig = start_rigs(site)
    readings, _ = watcher.watch("test/one/1/note")
    wait_until(lambda: readings)
    free = threading.Event()
    watcher.worker.soon(free.wait)
    wait_until(lambda: put(rig, "note", "x" * 4000) or watcher.drops)
    put(rig, "note", "last")
    free.set()
    wait_for(readings, "last")


def test_a_namesake_in_another_facility_is_never_taken_for_our_own(site, tmp_path):
    with Site(tmp_path / "far") as far:
        process, near = start_rigs(site)
        _, neighbour = start_rigs(site, server="two")
        _, _, on_same_server = start_rigs(far, 2)
        _, in_same_place = start_rigs(far, server="two")
        expected = {
            "test/two/1/level": (neighbour, 1),
            far.full_name("test/two/1/level"): (in_same_place, 2),
            far.full_name("test/one/2/level"): (on_same_server, 3),
            f"tango://localhost:{site.port}/test/one/1/level": (near, 4),
        }
        clashing = far.full_name("test/one/1/level")
        for name in (*expected, clashing):
            near.Watch(name)

        def heard(name):
            return json.loads(near.Heard()).get(name, ["nothing", 0, 0, ""])

        for name, (rig, value) in expected.items():
            wait_until(lambda name=name: heard(name)[0] == 0, what=name)
            put(rig, "level", value)
        wait_until(lambda: all(heard(name)[0] == value for name, (_, value) in expected.items()))
        wait_until(lambda: "rename or move one of the two" in heard(clashing)[3])
        assert process.output.count(" is polled") == 1
        assert "test/one/2 is polled" in process.output


def test_subscriptions_are_confirmed_by_our_own_clock(site, watcher, monkeypatch, caplog):
    monkeypatch.setattr(renewal, "PERIOD", 0)
    caplog.set_level(logging.DEBUG, renewal.__name__)
    _, rig = start_rigs(site)
    readings, _ = watcher.watch("test/one/1/level")
    watcher.subscriber.watch_samples("test/one/1/note", bool, bool)
    admin = site.proxy("dserver/ElementServer/one")
    wait_for_requests(admin, "EventConfirmSubscription", 3)
    rig.Burst(2)
    wait_for(readings, 2)
    assert [reading.value for reading in readings].count(1) == 1
    assert not caplog.records


def test_a_device_that_moves_between_running_servers_is_found_again(site, watcher):
    _, moving, staying = start_rigs(site, 2)
    _, other = start_rigs(site, server="two")
    readings, _ = watcher.watch("test/one/1/level")
    wait_for(readings, 0)
    wait_for(watcher.watch("test/one/2/level")[0], 0)  # So Tango stays with the first server.
    entry = tango.DbDevInfo()
    entry.name, entry._class, entry.server = moving.dev_name(), "Rig", "ElementServer/two"
    site.db.add_device(entry)
    staying.UpdateServer()
    wait_for_loss(readings, "test/one/1")
    other.UpdateServer()
    put(site.proxy("test/one/1"), "level", 5)
    wait_for(readings, 5)


def refuse(*_):
    tango.Except.throw_exception("API_CommandTimedOut", "a server hangs", "subscribe")


def test_a_new_attribute_of_another_makers_device_is_found_though_subscribing_failed(
    site, watcher, monkeypatch
):
    monkeypatch.setattr(interface_watch, "changing_subscriptions", refuse)
    monkeypatch.setattr(session, "_TRY_AGAIN", 0.2)
    site.add("Plain", "test/plain/1")
    start_rigs(site)
    site.events("test/one/1/level")  # Without an event socket, adding can crash the server.
    lists = []
    watcher.subscriber.watch_attributes("test/plain/1", lists.append)
    wait_until(lambda: lists)
    site.proxy("test/plain/1").Add("later")
    wait_until(lambda: "later" in lists[-1])


def test_samples_that_are_polled_for_lack_of_events_have_gaps_between_them(
    site, watcher, monkeypatch
):
    _, rig = start_rigs(site)
    samples = []
    with monkeypatch.context() as patch:
        patch.setattr(subscriptions, "subscribe", refuse)
        patch.setitem(link._ATTACH_AFTER, link.LinkState.REFUSED, math.inf)
        watcher.subscriber.watch_samples("test/one/1/level", bool, samples.append)
        wait_for(samples, 0)
        rig.Burst(3)
        wait_for(samples, 3)
        wait_for_requests(rig, "(level)", 4)
    values = [value for value, _ in itertools.groupby(each.value for each in samples)]
    assert values in ([0, None, 3], [0, None, 1, None, 3], [0, None, 2, None, 3])
    watcher.subscriber._sources["test/one/1"].wake()
    wait_until(lambda: put(rig, "level", 9) or samples[-1].pushed)
    assert None in [each.value for each in samples[[s.value for s in samples].index(3) :]]
