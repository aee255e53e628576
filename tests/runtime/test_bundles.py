"""Archive events that come through one subscription are those that Tango's own would bring."""

import json
import logging
import math
from types import SimpleNamespace

import pytest
import tango

from ska_elements.runtime.subscribe import bundled as module
from ska_elements.runtime.subscribe import renewal
from tests.harness import wait_until
from tests.runtime.rigs import configure, define, put, start_rigs
from tests.runtime.test_subscriber import Watcher, wait_for, watcher

__all__ = ["watcher"]

DEVICE = "test/one/1"
DYNAMIC = {"gain": ("float64", -0.5), "count": ("uint64", 2**64 - 1), "flag": ("bool", True)}
BUNDLED = ("level", "note", "testmode", "logginglevel", "adminmode", *DYNAMIC, "healthinfo")
OTHERS = ("state", "trace", "single", "plain", "loggingtargets")


def follow(watcher, names):
    samples = {name: [] for name in names}
    for name, found in samples.items():
        watcher.subscriber.watch_samples(f"{DEVICE}/{name}", bool, found.append)
    return samples


def links(watcher):
    session = watcher.subscriber._sources[DEVICE]._session
    bundled = session._subscriptions._bundled.event_id
    return {k.channel.name: k.event_id == bundled for k in session._links.values()}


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
def bundled(site, watcher):
    # They are asked for before the device runs, so that all are attached together.
    samples = follow(watcher, (*BUNDLED, *OTHERS))
    process, rig = start_rigs(site)
    points = [{"name": n, "dtype": kind, "writable": True} for n, (kind, _) in DYNAMIC.items()]
    define(rig, *points, {"name": "single", "dtype": "float32"})
    wait_until(
        lambda: all(each[-1:] and DEVICE not in each[-1].reason for each in samples.values())
    )
    hear(rig, samples)
    return process, rig, samples


def test_they_say_what_tangos_own_events_say(site, watcher, bundled, monkeypatch):
    monkeypatch.setattr(module, "_WORTH_ASKING", math.inf)
    _, rig, ours = bundled
    assert links(watcher) == dict.fromkeys(BUNDLED, True) | dict.fromkeys(OTHERS, False)
    with (other := Watcher()).subscriber:
        theirs = follow(other, (*BUNDLED[1:], "level"))
        wait_until(lambda: all(theirs.values()))
        assert not any(links(other).values())
        hear(rig, ours, theirs)
        put(rig, "note", "first")
        for value in (0.1, -math.inf, math.nan, 1e300):
            put(rig, "level", value, "WARNING")
        put(rig, "level", None, "INVALID")
        rig.Burst(1000)
        for name, (_, value) in DYNAMIC.items():
            put(rig, name, value)
        for text in ("", 'caf\xe9 "\\" \u03a9\n', "x" * 100_000):
            put(rig, "note", text)
        for name, value in (
            ("testmode", 1),
            ("testmode", 0),
            ("logginglevel", 2),
            ("adminmode", 2),
        ):
            rig.write_attribute(name, value)
            wait_for(ours[name], value)
        for health in ("DEGRADED", "OK"):
            rig.SetHealth(health)
        put(rig, "note", "last")
        for samples in (ours, theirs):
            wait_for(samples["note"], "last")

    def events(samples, name):
        since = next(each.time for each in samples["note"] if each.value == "first")
        return [each for each in samples[name] if each.pushed and each.time >= since]

    def gist(sample):
        # Tango's own event has the earlier set point, if it is sent before the write has returned.
        return repr((*sample[:4], int(sample.data_type), sample.array))

    for name, count in zip(BUNDLED, (1005, 5, 2, 1, 1, 1, 1, 1, 2), strict=True):
        found = events(ours, name)
        assert list(map(gist, found)) == list(map(gist, events(theirs, name)))
        assert len(found) >= count
        is_writable = name not in ("level", "note", "healthinfo")
        assert all(each.set_point == (each.value if is_writable else None) for each in found)


def test_thresholds_and_periods_hold(bundled):
    _, rig, samples = bundled
    configure(rig, "level", archive_abs_change=5)
    for value in (100, 102, 106):
        put(rig, "level", value)
    wait_for(samples["level"], 106)
    assert [each.value for each in samples["level"][-2:]] == [100, 106]
    configure(rig, "level", archive_period=50)
    wait_until(lambda: len({each.time for each in samples["level"] if each.value == 106}) > 3)


def test_they_go_on_after_init_and_any_restart(site, watcher, bundled):
    process, rig, samples = bundled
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


def test_an_attribute_that_changes_its_type_or_comes_back_keeps_its_events(watcher, bundled):
    _, rig, samples = bundled
    for dtype, value in (("string", "x"), ("float32", 0.5), ("int16", 3), ("int16", 4)):
        define(rig)
        define(rig, {"name": "gain", "dtype": dtype})
        wait_until(
            lambda v=value: (
                put(rig, "gain", v)
                or any(each.value == v and each.pushed for each in samples["gain"])
            )
        )
        wait_until(lambda d=dtype: links(watcher)["gain"] == (d != "float32"))


def test_another_facility_is_sent_only_what_it_asks_for(site, bundled):
    _, rig, _ = bundled
    assert rig.BundleArchiveEvents(["buildState", "Note", "trace", "nothing"]) == ["note"]
    sent = []
    rig.subscribe_event("buildState", tango.EventType.USER_EVENT, sent.append)
    wait_until(lambda: put(rig, "level", 2) or put(rig, "note", "x") or len(sent) > 3)
    assert {row[0] for each in sent[1:] for row in json.loads(each.attr_value.value)} == {"note"}
    for words in ([], ["note", "level"]):
        with pytest.raises(tango.DevFailed, match="the first word must be"):
            rig.BundleArchiveEvents(words)


def test_a_stamp_of_numpy_and_a_version_that_is_json_cost_no_event(watcher, bundled):
    _, rig, samples = bundled
    rig.SetWithWholeStamp(7)
    wait_for(samples["level"], 7)
    assert samples["level"][-1].pushed
    own_value = SimpleNamespace(err=False, attr_value=SimpleNamespace(value="1.0"))
    watcher.subscriber._sources[DEVICE]._session._subscriptions._bundled._take(own_value)
    hear(rig, samples)


def test_an_error_of_the_subscription_is_a_gap_in_each(watcher, bundled):
    _, _, samples = bundled
    event = SimpleNamespace(err=True, errors=[SimpleNamespace(reason="API_MissedEvents")])
    watcher.subscriber._sources[DEVICE]._session._subscriptions._bundled._take(event)
    for name in BUNDLED:
        wait_until(lambda n=name: "events were lost on the way" in [s.reason for s in samples[n]])


def test_the_subscription_is_confirmed(site, monkeypatch, caplog, request):
    monkeypatch.setattr(renewal, "PERIOD", 0)
    caplog.set_level(logging.DEBUG, renewal.__name__)
    _, rig, samples = request.getfixturevalue("bundled")
    admin = tango.DeviceProxy(rig.adm_name())
    wait_until(lambda: any("EventConfirmSubscription" in line for line in admin.black_box(50)))
    hear(rig, samples)
    assert not [record for record in caplog.records if record.name == renewal.__name__]
