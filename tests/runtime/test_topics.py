import contextlib
import logging
import re
import subprocess

import pytest
import tango

from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker
from tests.harness import Site, wait_until
from tests.runtime.rigs import define, put, start_rigs

RIG = "test/one/1"


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def subscriber(stack):
    return stack.enter_context(Subscriber(Worker("test", logging.getLogger("test"))))


def follow_level(subscriber, name, rig):
    """Return the values, once events are known to come. A read cannot see the first of a burst."""
    values = []
    subscriber.watch(f"{name}/level", lambda reading: values.append(reading.value))
    wait_until(lambda: rig.Burst(2) or 1 in values)
    return values


def subscription_bytes(site):
    """All that a server has received on its event port, which is only subscriptions."""
    _, endpoints = site.proxy("dserver/ElementServer/one").ZmqEventSubscriptionChange(["info"])
    port = re.search(r"Event: tcp://\S+:(\d+)", "\n".join(endpoints))[1]
    listed = subprocess.check_output(["ss", "-tinH", f"sport = :{port}"], text=True)
    return sum(map(int, re.findall(r"bytes_received:(\d+)", listed)))


def test_among_many_facilities_an_event_is_subscribed_to_once(site, stack, subscriber, tmp_path):
    others = [stack.enter_context(Site(tmp_path / str(n))) for n in range(2)]
    for each in (site, *others):
        _, rig = start_rigs(each)
        follow_level(subscriber, each.full_name(RIG), rig)

    define(rig, name := "long" * 12)
    before = subscription_bytes(each)
    subscriber.watch(topic := each.full_name(f"{RIG}/{name}"), lambda _: None)
    wait_until(lambda: subscription_bytes(each) > before + len(topic))
    assert subscription_bytes(each) < before + 2 * len(topic)


@pytest.mark.parametrize("watched", ["home", "another"])
@pytest.mark.parametrize("leftover", [False, True])
def test_an_event_is_not_taken_for_its_namesakes_in_another_facility(
    site, stack, subscriber, tmp_path, watched, leftover
):
    loud_site = stack.enter_context(Site(tmp_path / "loud"))
    quiet_site = site if watched == "home" else stack.enter_context(Site(tmp_path / "quiet"))
    (_, quiet), (_, loud) = start_rigs(quiet_site), start_rigs(loud_site)
    name, notes = RIG if watched == "home" else quiet_site.full_name(RIG), []
    if leftover:  # Tango subscribes by itself for a forwarded attribute, and makes its copies.
        loud.subscribe_event("healthState", tango.EventType.CHANGE_EVENT, bool)
        quiet.subscribe_event("level", tango.EventType.CHANGE_EVENT, bool)
    subscriber.watch(loud_site.full_name(f"{RIG}/note"), lambda each: notes.append(each.value))
    wait_until(lambda: notes)
    levels = follow_level(subscriber, name, quiet)
    # As the element's own Archiver does, this has the server send the event.
    admin = loud_site.proxy("dserver/ElementServer/one")
    admin.ZmqEventSubscriptionChange([RIG, "level", "subscribe", "idl5_change", "6"])
    for number in range(3):
        put(loud, "level", 77 + number)
        put(loud, "note", f"after {number}")
        wait_until(lambda number=number: f"after {number}" in notes)
    put(quiet, "level", 5)
    wait_until(lambda: 5 in levels)
    assert max(levels) == 5
