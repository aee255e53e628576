"""Sources that are quiet, late or wrong, as the devices that watch them see it."""

import json
import signal
import threading
import time

import pytest
import tango

from ska_elements.model import HealthState
from tests.harness import wait_until
from tests.peers.unreliable import MODULE
from tests.runtime.rigs import configure
from tests.runtime.test_subscriber import (  # noqa: F401
    wait_for,
    wait_for_loss,
    wait_for_requests,
    watcher,
)

SOURCE = "test/odd/1"
NORMAL, ALARM, _, RETURNED = range(4)


def start_source(site):
    site.add("Unreliable", SOURCE, "unreliable/odd")
    return site.start("odd", MODULE), site.proxy(SOURCE)


def start_handler(site, *rules, **settings):
    site.add("AlarmHandler", "test/elt/alarms", "alarms", Rules=rules, **settings)
    process, handler = site.start("alarms"), site.proxy("test/elt/alarms")
    return process, handler


def wait_for_events(source, handler):
    """Return once an event has come through. A read cannot see so short a pulse."""
    wait_until(lambda: source.Pulse(0) or handler.alarmAny == RETURNED)


def test_a_change_without_an_event_is_found_and_shown_by_every_consumer(site):
    _, source = start_source(site)
    site.add("ElementMaster", "test/elt/master", "alarms", Aggregates=f"twice = 2 * {SOURCE}/a")
    site.add("TelModel", "test/elt/model", "alarms", ForwardedItems=f"a = {SOURCE}/a")
    _, handler = start_handler(site, f"tag=Any;formula={SOURCE}/a > 5")
    master = site.proxy("test/elt/master")
    wait_for_events(source, handler)
    wait_until(lambda: master.twice == 0)
    relayed = site.events("test/elt/model/a")
    for value in range(6, 10):  # Each consumer's reads just after subscribing can find one.
        source.Slip(value)
        wait_until(lambda n=value: handler.alarmAny == ALARM and master.twice == 2 * n, 30)
        relayed.wait_value(value, 30)
    note = f"{SOURCE}/a: it changed without an event, so it is polled"
    wait_until(lambda: note in handler.healthInfo and note in master.healthInfo)
    assert json.loads(handler.GetAlarmData("Any"))["inputs"][0]["polled"]
    wait_until(lambda: "polled=1" in handler.eventSummary[0])


def test_samples_have_a_gap_from_the_last_read_that_agreed(site, watcher):  # noqa: F811
    _, source = start_source(site)
    samples = []
    feed = watcher.subscriber.watch_samples(f"{SOURCE}/a", bool, samples.append)
    wait_for(samples, 0)
    wait_until(lambda: feed.heard_until > samples[0].happened + 3)
    assert not feed.polled
    source.Slip(9)
    slipped = time.time()
    wait_for(samples, 9)
    gap = next(sample for sample in samples if sample.reason)
    assert gap.reason == "it changed without an event"
    assert samples[0].happened + 3 < gap.happened < slipped
    assert feed.polled


def test_a_change_within_the_threshold_is_no_false_event(site, watcher):  # noqa: F811
    _, source = start_source(site)
    (readings, present), samples = watcher.watch(f"{SOURCE}/a"), []
    feed = watcher.subscriber.watch_samples(f"{SOURCE}/a", bool, samples.append)
    wait_until(lambda: samples and feed.heard_until > samples[0].happened + 3)
    configure(source, "a", abs_change=10)
    source.Slip(3)
    slipped = time.time()
    wait_for(readings, 3)
    wait_until(lambda: feed.heard_until > slipped)
    assert {sample.value for sample in samples} == {0}
    assert not present.polled and not feed.polled
    source.Slip(0)  # back to what the events last said
    wait_for(readings, 0)


def test_an_item_that_tango_forwards_gets_the_events_that_its_root_omits(site):
    _, source = start_source(site)
    site.add("TelModel", "test/elt/model", "model", ForwardedItems=f"a = {SOURCE}/a")
    site.start("model")
    model, events = site.proxy("test/elt/model"), site.events("test/elt/model/a")
    assert model.get_attribute_config("a").root_attr_name.endswith(f"{SOURCE}/a")
    wait_until(lambda: source.Push(1) or 1 in events.values)
    source.Slip(-1)
    events.wait_value(-1)


@pytest.mark.system
def test_a_value_that_can_no_longer_be_read_is_not_believed(site, watcher):  # noqa: F811
    _, source = start_source(site)
    readings, _ = watcher.watch(f"{SOURCE}/a")
    wait_for(readings, 0)
    wait_for_requests(source, "read_attributes", 3)
    source.ReadTime(3.2)
    wait_for_loss(readings, SOURCE)


def test_a_clock_that_is_set_back_shortens_no_delay(site):
    _, source = start_source(site)
    rules = f"tag=Any;formula={SOURCE}/a > 5", f"tag=A;formula={SOURCE}/a > 5;on_delay=4"
    _, handler = start_handler(site, *rules)
    wait_for_events(source, handler)
    time.sleep(5)  # so that the stamps still rise
    source.Offset(-4.5)
    began = time.monotonic()
    source.Push(9)
    wait_until(lambda: handler.alarmA == ALARM)
    assert time.monotonic() - began > 3.9


def test_the_news_of_several_servers_from_a_pause_is_put_in_order(site):
    _, source = start_source(site)
    site.add("Unreliable", "test/odd/2", "unreliable/even")
    site.start("even", MODULE)
    other = site.proxy("test/odd/2")
    rules = [
        "tag=Any;formula=any(test/odd/*/a > 5)",
        "tag=A;formula=any(test/odd/*/a > 5);on_delay=1",
        f"tag=B;formula={SOURCE}/a > 5 and test/odd/2/a > 0;on_delay=1",
    ]
    process, handler = start_handler(site, *rules)
    wait_for_events(source, handler)
    handler.Ack(["Any"])
    wait_for_events(other, handler)
    source.set_timeout_millis(30_000)
    process.send(signal.SIGSTOP)
    for _ in range(30):  # Tango takes an event from each server in turn.
        source.Push(0)
    source.Pulse(1.6)
    other.Push(1)
    process.send(signal.SIGCONT)
    wait_until(lambda: handler.alarmA == RETURNED)
    assert handler.alarmB == NORMAL


@pytest.mark.parametrize("offset", [0, -3600])
def test_a_paused_handler_judges_delays_by_when_things_happened(site, offset):
    _, source = start_source(site)
    source.Offset(offset)
    rules = [f"tag={tag};formula={SOURCE}/a > 5;on_delay={n}" for tag, n in (("Any", 0), ("A", 1))]
    process, handler = start_handler(site, *rules, f"tag=B;formula={SOURCE}/a > 5;on_delay=3")
    source.set_timeout_millis(30_000)
    wait_for_events(source, handler)
    process.send(signal.SIGSTOP)
    source.Pulse(1.6)
    time.sleep(1.6)  # so that B's delay, too, has run out by the clock on the wall
    process.send(signal.SIGCONT)
    wait_until(lambda: handler.alarmA == RETURNED)
    assert handler.alarmB == NORMAL


def test_a_slow_event_clock_hides_nothing_after_a_reconnection(site, watcher):  # noqa: F811
    process, source = start_source(site)
    readings, _ = watcher.watch(f"{SOURCE}/a")
    for offset in (-3600, -4):
        source.Offset(offset)
        del readings[:]
        wait_until(lambda: source.Pulse(0) or any(each.value == 9 for each in readings))
        process.send(signal.SIGSTOP)
        wait_for_loss(readings, "does not answer")
        process.send(signal.SIGCONT)
        wait_for(readings, 0)
        other, _ = watcher.watch(f"{SOURCE}/b")
        source.Chatter(20)
        wait_until(lambda other=other: len(other) > 5)  # Events are flowing again.
        source.Chatter(0)
        del readings[:]
        source.Pulse(0)
        wait_until(lambda: [each.value for each in readings[:2]] == [9, 0])


def test_a_consumer_that_falls_behind_says_so_and_sheds_the_cause(site, watcher):  # noqa: F811
    _, source = start_source(site)
    calm, calm_feed = watcher.watch(f"{SOURCE}/a")
    slow = watcher.subscriber.watch(f"{SOURCE}/b", lambda reading: time.sleep(0.02))
    wait_for(calm, 0)
    source.Chatter(500)
    wait_until(lambda: "faster than they can be handled" in slow.doubt)
    assert slow.polled and watcher.drops and not calm_feed.doubt
    assert watcher.subscriber.timeliness.health.state is HealthState.DEGRADED
    wait_until(lambda: watcher.subscriber.timeliness.lag == 0)
    source.Push(9)
    wait_for(calm, 9)


def test_chatter_is_shed_however_few_of_its_events_get_through(site, watcher):  # noqa: F811
    _, source = start_source(site)
    readings, feed = watcher.watch(f"{SOURCE}/b")
    slowly, kind = threading.Event(), tango.EventType.CHANGE_EVENT
    hog = source.subscribe_event("b", kind, lambda _: slowly.is_set() and time.sleep(0.05))
    source.Chatter(200)
    wait_until(lambda: len(readings) > 50)
    slowly.set()
    wait_until(lambda: feed.polled)
    slowly.clear()
    source.unsubscribe_event(hog)


def test_a_backlog_in_tangos_own_queue_is_measured(site, watcher):  # noqa: F811
    _, source = start_source(site)
    source.Offset(3600)
    samples, slowly = [], threading.Event()
    feed = watcher.subscriber.watch_samples(f"{SOURCE}/b", bool, samples.append)
    kind = tango.EventType.CHANGE_EVENT
    hog = source.subscribe_event("b", kind, lambda _: slowly.is_set() and time.sleep(0.1))
    source.Chatter(100)
    wait_until(lambda: len(samples) > 50)
    slowly.set()
    wait_until(lambda: watcher.subscriber.timeliness.problems)
    assert watcher.subscriber.timeliness.lag > 5
    assert feed.heard_until < time.time() - 4
    assert samples[-1].time - samples[-1].happened == pytest.approx(3600, abs=0.5)
    quiet, _ = watcher.watch(f"{SOURCE}/a")
    wait_for(quiet, 0)
    slowly.clear()
    wait_until(lambda: not watcher.subscriber.timeliness.problems)
    source.unsubscribe_event(hog)


def test_a_handler_that_stood_still_is_degraded_and_has_an_input_failure(site):
    _, source = start_source(site)
    rules = [f"tag={tag};formula={SOURCE}/a > 5;on_delay={n}" for tag, n in (("Any", 0), ("A", 1))]
    process, handler = start_handler(site, *rules)
    wait_for_events(source, handler)
    health, lag = (site.events(f"test/elt/alarms/{name}") for name in ("healthState", "inputLag"))
    process.send(signal.SIGSTOP)
    source.Pulse(1.6)
    time.sleep(5.4)
    process.send(signal.SIGCONT)
    wait_until(lambda: handler.alarmInputFailure == RETURNED and handler.inputLag == 0)
    assert HealthState.DEGRADED in health.values and max(lag.values) > 5
    wait_until(lambda: handler.alarmA == RETURNED)


def test_an_input_that_starts_late_raises_nothing_and_one_that_never_does_is_told(site):
    site.add("Unreliable", SOURCE, "unreliable/odd")
    rules = f"tag=Any;formula={SOURCE}/a > 5", "tag=All;formula=any(test/odd/*/b > 5)"
    _, handler = start_handler(site, *rules, InputFailureDelay=0, StartupGrace=3600)
    wait_until(lambda: sum("not running" in line for line in handler.failedAlarms or ()) == 2)
    process = site.start("odd", MODULE)
    wait_until(lambda: not handler.failedAlarms)
    assert handler.alarmInputFailure == NORMAL
    process.kill()
    wait_until(lambda: handler.alarmInputFailure == ALARM)
    site.add("AlarmHandler", "test/elt/late", "late", Rules=rules, StartupGrace=1)
    site.start("late")
    wait_until(lambda: site.proxy("test/elt/late").alarmInputFailure == ALARM)
