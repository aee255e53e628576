import concurrent.futures

import numpy as np
import pytest
import tango
from tango import DevState, EventType

from ska_elements.runtime.publish.publisher import MAX_EVENTS
from ska_elements.runtime.subscribe.subscriber import widen_event_buffers
from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import (
    ALARM,
    INVALID,
    VALID,
    WARNING,
    configure,
    define,
    listening,
    put,
    start_rigs,
)


def patient(proxy):
    other = tango.DeviceProxy(proxy.dev_name())
    other.set_timeout_millis(PATIENCE * 1000)
    return other


def test_a_burst_loses_nothing(site):
    widen_event_buffers()
    unset = {"TANGO_DS_EVENT_BUFFER_HWM", "TANGO_EVENT_BUFFER_HWM"}
    _, rig = start_rigs(site, prefix=["env", *(f"--unset={name}" for name in unset)])
    events = listening(site, rig, "level")
    patient(rig).Burst(60_000)
    for count in range(5000, 60_001, 5000):  # A busy machine is slow, but it must keep coming.
        events.wait(lambda reading, count=count: reading.value >= count)
    assert events.errors == []
    assert events.values[-60_000:] == list(range(1, 60_001))


def test_a_full_queue_keeps_the_latest_value_and_counts_the_rest(site):
    process, rig = start_rigs(site)
    configure(rig, "level", abs_change=MAX_EVENTS + 499)
    events = listening(site, rig, "level")
    patient(rig).Burst(MAX_EVENTS + 500)
    events.wait_value(MAX_EVENTS + 500)
    assert wait_until(lambda: rig.droppedEvents) >= 499
    assert "a full queue has cost" in process.output


def test_a_command_that_waits_holds_up_nothing(site, tmp_path):
    _, slow, other = start_rigs(site, 2)
    notes, levels = listening(site, slow, "note"), listening(site, other, "level")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        waiting = pool.submit(patient(slow).Wait, str(tmp_path / "go"))
        try:
            notes.wait_value("waiting")
            put(other, "level", 5)
            levels.wait_value(5)
            assert slow.read_attribute("note").value == "waiting"
            assert not waiting.done()
        finally:
            (tmp_path / "go").touch()
    waiting.result()


def test_a_hurried_value_goes_ahead_of_the_state_event_but_not_of_the_state(site, tmp_path):
    _, rig = start_rigs(site)
    levels, notes = listening(site, rig, "level"), listening(site, rig, "note")
    states = site.events("test/one/1/State")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        stalled = pool.submit(patient(rig).RaiseAndStall, str(tmp_path / "go"))
        try:
            assert levels.wait_value(99).quality == ALARM
            notes.wait_value("waiting")
            assert DevState.ALARM not in states.values
            assert rig.state() == DevState.ALARM
            states.wait_value(DevState.ALARM)
        finally:
            (tmp_path / "go").touch()
    stalled.result()


@pytest.mark.parametrize("kind", [EventType.CHANGE_EVENT, EventType.ARCHIVE_EVENT])
def test_a_status_that_was_read_also_comes_as_an_event_however_brief(site, kind):
    _, rig = start_rigs(site)
    define(rig, *"abcde")
    statuses = listening(site, rig, "Status", kind)
    put(rig, "level", 1, "ALARM")
    read = set()
    for name in "abcde":
        put(rig, name, 1, "ALARM")
        read.add(rig.status())
        put(rig, name, 1)
    assert len(read) == 5
    wait_until(lambda: read <= set(statuses.values))


def test_a_push_that_times_out_is_retried(site):
    process, rig = start_rigs(site)
    events = listening(site, rig, "level")
    patient(rig).Hog(4.5)
    events.wait_value(4.5)
    assert "a request holds test/one/1" in process.output


def test_limits_take_effect_on_reads_events_and_state(site):
    _, rig = start_rigs(site)
    states = site.events("test/one/1/State")
    statuses = site.events("test/one/1/Status")
    archive = site.events("test/one/1/level", EventType.ARCHIVE_EVENT)
    changes = listening(site, rig, "level")
    put(rig, "level", 7)
    changes.wait_value(7)
    configure(rig, "level", max_warning=5, max_alarm=10)
    changes.wait_quality(WARNING)
    states.wait_value(DevState.ALARM)
    statuses.wait(lambda event: "Out of range: level" in event.value)
    for value, given, shown in [
        (11, "VALID", ALARM),
        (6, "ALARM", ALARM),
        (12, "WARNING", ALARM),
        (1, "WARNING", WARNING),
        (2, "VALID", VALID),
    ]:
        put(rig, "level", value, given)
        assert rig.read_attribute("level").quality == shown
        assert rig.state() == (DevState.ON if shown == VALID else DevState.ALARM)
        assert changes.wait_value(value).quality == archive.wait_value(value).quality == shown
    states.wait_value(DevState.ON)
    put(rig, "level", 11)
    configure(rig, "level", max_warning="Not specified", max_alarm="Not specified")
    assert rig.read_attribute("level").quality == VALID
    assert rig.state() == DevState.ON


def test_state_leaves_alarm_when_the_attribute_goes(site):
    _, rig = start_rigs(site)
    define(rig, "t")
    put(rig, "t", 1, "ALARM")
    assert rig.state() == DevState.ALARM
    define(rig)
    assert rig.state() == DevState.ON


def test_thresholds_filter_events_but_never_a_change_of_quality(site):
    _, rig = start_rigs(site)
    put(rig, "level", 100)
    archive = site.events("test/one/1/level", EventType.ARCHIVE_EVENT)
    changes = listening(site, rig, "level")
    configure(rig, "level", abs_change="1,2", archive_rel_change=10)
    for value in (101, 102, 101.5, 101, 111, 111.5):
        put(rig, "level", value)
    put(rig, "level", 111.6, "WARNING")
    put(rig, "level", None, "INVALID")
    changes.wait_quality(INVALID)
    archive.wait_quality(INVALID)
    assert changes.values == [100, 102, 101, 111, 111.6, None]
    assert archive.values == [100, 111, 111.6, None]


def test_archive_period_fires_without_polling_or_updates(site):
    _, rig = start_rigs(site)
    archive = site.events("test/one/1/level", EventType.ARCHIVE_EVENT)
    configure(rig, "level", archive_period=50)
    wait_until(lambda: len(archive.received) > 5)
    times = [event.time.totime() for event in archive.received[1:]]
    assert times == sorted(set(times))
    assert not rig.is_attribute_polled("level")


@pytest.mark.timeout(400)
@pytest.mark.system
def test_500_restarts_while_events_are_pushed(site):
    process, rig, sibling = start_rigs(site, 2, Stream=True)
    events = site.events("test/one/1/streamed")
    rig, admin = patient(rig), patient(tango.DeviceProxy(rig.adm_name()))
    for _ in range(250):
        rig.Init()
        admin.DevRestart("test/one/1")
        rig.ping()
    now = wait_until(lambda: rig.streamed)
    events.wait(lambda event: (event.value or 0) > now)
    assert wait_until(lambda: sibling.streamed > now)
    assert process.stop() == 0
    assert "Traceback" not in process.output


def test_a_restart_during_a_slow_command_leaves_one_device_running(site, tmp_path):
    process, rig = start_rigs(site, Stream=True)
    notes = listening(site, rig, "note")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        waiting = pool.submit(patient(rig).Wait, str(tmp_path / "go"))
        try:
            notes.wait_value("waiting")
            patient(tango.DeviceProxy(rig.adm_name())).DevRestart("test/one/1")
            assert site.proxy("test/one/1").CountRunning() == 1
        finally:
            (tmp_path / "go").touch()
    waiting.result()
    put(rig, "note", "anew")
    notes.wait_value("anew")
    assert process.stop() == 0


def test_restart_server_brings_every_device_back(site):
    process, rig, _ = start_rigs(site, 2, Stream=True)
    put(rig, "note", "before")
    events = site.events("test/one/1/streamed")
    tango.DeviceProxy(rig.adm_name()).RestartServer()
    wait_until(lambda: rig.read_attribute("note").value is None)
    now = wait_until(lambda: rig.streamed)
    events.wait(lambda event: (event.value or 0) > now)
    assert process.stop() == 0


def test_a_value_that_a_restart_does_not_renew_turns_invalid_with_an_event(site):
    _, rig = start_rigs(site)
    events = listening(site, rig, "note")
    rig.poll_attribute("plain", 1000)  # DevRestart restores this first, and the subscribers later.
    for restart in (rig.Init, lambda: tango.DeviceProxy(rig.adm_name()).DevRestart("test/one/1")):
        put(rig, "note", "before")
        events.wait_value("before")
        restart()
        events.wait_quality(INVALID)


def test_an_array_that_is_filled_anew_gives_an_event(site):
    _, rig = start_rigs(site)
    events = listening(site, rig, "trace")
    for value in (1, 2):
        rig.Refill(value)
        events.wait(lambda event, value=value: np.array_equal(event.value, [value, value]))
