import json
import logging
import sys
import threading

import pytest
import tango

from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.subscribe import stall
from ska_elements.runtime.subscribe.callbacks import keep_thread_state, subscribe, unsubscribe
from ska_elements.runtime.worker import start_thread
from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import put, start_rigs


def test_the_event_thread_is_remembered_and_calls_a_callback_with_nothing_between(site):
    site.add("ElementMaster", "test/master/1")
    site.start()
    master, local, known = site.proxy("test/master/1"), threading.local(), []

    def take(event):
        if threading.get_ident() != threading.main_thread().ident:
            known.append(hasattr(local, "mark"))
            local.mark = True
            if len(known) > 1:
                keep_thread_state()

    # Setting a configuration sends this event, changed or not.
    number = master.subscribe_event("Status", tango.EventType.ATTR_CONF_EVENT, take)
    configuration = master.get_attribute_config("Status")
    wait_until(lambda: master.set_attribute_config(configuration) or len(known) >= 4)
    master.unsubscribe_event(number)
    assert known[:4] == [False, False, True, True]

    callers, kind = [], tango.EventType.ATTR_CONF_EVENT
    number = subscribe(master, "Status", kind, lambda _: callers.append(sys._getframe().f_back))
    wait_until(lambda: master.set_attribute_config(configuration) or None in callers)
    master.unsubscribe_event(number)


def subscribed_to(attribute):
    events = json.loads(tango.ApiUtil.instance().query_event_system())["client"]["event_callbacks"]
    return any(f"/{attribute}." in name for name in events)


def test_a_subscription_ends_although_tango_is_too_busy_at_first(site, caplog):
    caplog.set_level(logging.DEBUG)
    _, rig = start_rigs(site)
    kind, held, released = tango.EventType.CHANGE_EVENT, threading.Event(), threading.Event()
    number = subscribe(rig, "note", kind, lambda _: None)
    assert subscribed_to("note")
    # With the event thread held, the next call keeps Tango's lock, and all others time out.
    subscribe(rig, "level", kind, lambda _: held.set() or released.wait())
    wait_until(lambda: put(rig, "level", 1) or held.is_set())
    refusals = []

    def compete():
        try:
            rig.subscribe_event("healthState", kind, lambda _: None)
        except tango.DevFailed as error:
            refusals.append(error)

    try:
        rivals = [start_thread("rival", compete) for _ in range(2)]
        wait_until(lambda: refusals)
        ending = start_thread("ending", lambda: unsubscribe(rig, number))
        wait_until(lambda: "cannot unsubscribe" in caplog.text)
    finally:
        released.set()
    for thread in (*rivals, ending):
        thread.join(PATIENCE)
    assert not subscribed_to("note")


def test_a_call_that_waits_for_its_turn_gives_up_while_another_stands_still(monkeypatch):
    monkeypatch.setattr(stall, "_PATIENCE", 0.01)
    monkeypatch.setattr(stall, "_TURN_PATIENCE", 0.01)
    with (
        stall.changing_subscriptions(),
        pytest.raises(tango.DevFailed) as caught,
        stall.changing_subscriptions(),
    ):
        pass
    assert timed_out(caught.value)
    assert not stall.events_are_held()
