import contextlib
import logging
import re
import subprocess

import pytest

from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.subscribe.topics import FEW_FACILITIES
from ska_elements.runtime.worker import Worker
from tests.harness import Site, wait_until
from tests.runtime.rigs import define, start_rigs


def subscription_bytes(site):
    """All that a server has received on its event port, which is only subscriptions."""
    _, endpoints = site.proxy("dserver/ElementServer/one").ZmqEventSubscriptionChange(["info"])
    port = re.search(r"Event: tcp://\S+:(\d+)", "\n".join(endpoints))[1]
    listed = subprocess.check_output(["ss", "-tinH", f"sport = :{port}"], text=True)
    return sum(map(int, re.findall(r"bytes_received:(\d+)", listed)))


@pytest.mark.forked
def test_among_many_facilities_an_event_is_subscribed_to_once(tmp_path):
    with contextlib.ExitStack() as stack:
        sites = [stack.enter_context(Site(tmp_path / str(n))) for n in range(FEW_FACILITIES + 1)]
        rigs = [start_rigs(site)[1] for site in sites]
        subscriber = stack.enter_context(Subscriber(Worker("test", logging.getLogger("test"))))
        for site, rig in zip(sites, rigs, strict=True):
            readings = []
            subscriber.watch(site.full_name("test/one/1/level"), readings.append)
            # A read cannot see the first of a burst.
            wait_until(lambda r=rig, seen=readings: r.Burst(2) or 1 in [x.value for x in seen])

        site, rig, name = sites[0], rigs[0], "long" * 12
        define(rig, name)
        before = subscription_bytes(site)
        subscriber.watch(topic := site.full_name(f"test/one/1/{name}"), lambda _: None)
        wait_until(lambda: subscription_bytes(site) > before + len(topic))
        assert subscription_bytes(site) < before + 3 * len(topic)
