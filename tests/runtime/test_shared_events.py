"""Archive events that come through one subscription are those that Tango's own would bring."""

import logging
import math

import pytest
import tango

from ska_elements.runtime.subscribe import renewal
from tests.harness import wait_until
from tests.runtime.rigs import configure, define, put, start_rigs
from tests.runtime.test_subscriber import Watcher, wait_for, watcher

__all__ = ["watcher"]

DEVICE = "test/one/1"
SHARED = ("level", "note", "testmode", "logginglevel", "adminmode", "healthinfo", "inputlag")
OTHERS = ("state", "trace", "gain", "plain", "loggingtargets")


def follow(watcher, names):
    """Watch together, and return once each has a value."""
    samples = {name: [] for name in names}
    for name, found in samples.items():
        watcher.subscriber.watch_samples(f"{DEVICE}/{name}", bool, found.append)
    wait_until(lambda: all(samples.values()))
    return samples


def links(watcher):
    session = watcher.subscriber._sources[DEVICE]._session
    shared = session._shared.event_id
    return {k.channel.name: k.event_id == shared for k in session._links.values()}


def hear(rig, *all_samples):
    """Return once events are known to arrive: the first can be lost."""
    before = [len(samples["level"]) for samples in all_samples]

    def have_come():
        put(rig, "level", 1)
        return all(
            any(each.pushed for each in samples["level"][count:])
            for samples, count in zip(all_samples, before, strict=True)
        )

    wait_until(have_come)


@pytest.fixture
def shared(site, watcher):
    # They are asked for before the device runs, so that all are attached together.
    samples = {name: [] for name in (*SHARED, *OTHERS)}
    for name, found in samples.items():
        watcher.subscriber.watch_samples(f"{DEVICE}/{name}", bool, found.append)
    process, rig = start_rigs(site)
    define(rig, "gain")
    wait_until(lambda: samples["gain"][-1:] and "not defined" not in samples["gain"][-1].reason)
    hear(rig, samples)
    return process, rig, samples


def test_they_equal_tangos_own_in_every_field(site, watcher, shared):
    _, rig, ours = shared
    assert links(watcher) == dict.fromkeys(SHARED, True) | dict.fromkeys(OTHERS, False)
    with (other := Watcher()).subscriber:
        theirs = follow(other, (*SHARED[1:], "level"))
        assert not any(links(other).values())
        hear(rig, ours, theirs)
        put(rig, "note", "first")
        for value in (0.1, -math.inf, math.nan, 1e300):
            put(rig, "level", value, "WARNING")
        put(rig, "level", None, "INVALID")
        for text in ("", 'caf\xe9 "\\" \u03a9\n', "x" * 100_000):
            put(rig, "note", text)
        rig.testMode, rig.loggingLevel = "TEST", 2
        rig.testMode = "NONE"
        rig.adminMode = "MAINTENANCE"
        rig.adminMode = "ONLINE"
        for health in ("DEGRADED", "OK"):
            rig.SetHealth(health)
        put(rig, "note", "last")
        for samples in (ours, theirs):
            wait_for(samples["note"], "last")

    def events(samples):
        since = next(each.time for each in samples["note"] if each.value == "first")
        return {
            name: [
                repr(each._replace(received=0, happened=0)).replace(
                    "set_point=()", "set_point=None"
                )
                for each in samples[name]
                if each.pushed and each.time >= since
            ]
            for name in SHARED[:-1]
        }

    for name, found in events(ours).items():
        assert found == events(theirs)[name]
    assert [len(each) for each in events(ours).values()][:5] == [5, 5, 2, 1, 2]


def test_thresholds_and_periods_hold(shared):
    _, rig, samples = shared
    configure(rig, "level", archive_abs_change=5)
    for value in (100, 102, 106):
        put(rig, "level", value)
    wait_for(samples["level"], 106)
    assert [each.value for each in samples["level"][-2:]] == [100, 106]
    configure(rig, "level", archive_period=50)
    wait_until(lambda: len({each.time for each in samples["level"] if each.value == 106}) > 3)


def test_they_go_on_after_init_and_any_restart(site, watcher, shared):
    process, rig, samples = shared
    rig.Init()
    hear(rig, samples)
    tango.DeviceProxy(rig.adm_name()).DevRestart(DEVICE)
    hear(site.proxy(DEVICE), samples)
    assert not watcher.subscriber.timeliness.notes
    process.kill()
    wait_until(lambda: all(found[-1].reason.startswith(DEVICE) for found in samples.values()))
    site.start("one", "tests.peers.rig")
    hear(site.proxy(DEVICE), samples)
    assert links(watcher)["level"]


def test_an_error_of_the_subscription_is_a_gap_in_each(watcher, shared):
    _, _, samples = shared
    error, event = tango.DevError(), type("Event", (), {"err": True})
    error.reason, event.errors = "API_MissedEvents", [error]
    watcher.subscriber._sources[DEVICE]._session._shared._take(event)
    for name in SHARED:
        wait_until(lambda n=name: "events were lost on the way" in [s.reason for s in samples[n]])


def test_the_subscription_is_confirmed(site, monkeypatch, caplog, request):
    monkeypatch.setattr(renewal, "PERIOD", 0)
    caplog.set_level(logging.DEBUG, renewal.__name__)
    _, rig, samples = request.getfixturevalue("shared")
    admin = tango.DeviceProxy(rig.adm_name())
    wait_until(lambda: any("EventConfirmSubscription" in line for line in admin.black_box(50)))
    hear(rig, samples)
    assert not [record for record in caplog.records if record.name == renewal.__name__]
