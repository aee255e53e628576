import logging

import pytest

from ska_elements.console.device import Device
from ska_elements.facility.survey import Report
from ska_elements.model import AdminMode
from ska_elements.runtime.database import open_database
from ska_elements.runtime.subscribe import stored_modes
from ska_elements.runtime.subscribe.stored_modes import StoredModeWatch, store_mode
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker
from tests.harness import wait_until
from tests.runtime.rigs import MODULE


@pytest.fixture
def subscriber(site):
    worker = Worker("test", logging.getLogger(__name__))
    with Subscriber(worker) as subscriber:
        yield subscriber
    worker.close()


def test_a_period_costs_one_call_and_the_console_follows(site, subscriber, monkeypatch):
    calls = []

    class Counted:
        def __init__(self, facility):
            self.db = open_database(facility)

        def __getattr__(self, name):
            calls.append(name)
            return getattr(self.db, name)

    monkeypatch.setattr(stored_modes, "open_database", Counted)
    monkeypatch.setattr(stored_modes, "PERIOD", 0.05)
    site.add("Plain", "test/plain/0", adminMode=None)
    site.start(module=MODULE)
    names = [site.full_name(f"test/plain/{number}") for number in range(200)]
    watches = [StoredModeWatch(subscriber, name, lambda: None) for name in names]
    shown = []
    subscriber.soon(lambda: shown.append(Device(subscriber, Report(names[0]), lambda: None)))
    for watch in watches:
        subscriber.soon(watch.want, True)
    wait_until(lambda: all(watch.mode(is_plain=True) is AdminMode.ONLINE for watch in watches))
    wait_until(lambda: shown[0].admin_mode == "ONLINE")
    assert (watches[0].mode(is_plain=False), shown[0].label("adminMode")) == (None, "")

    calls.clear()
    store_mode(names[0], AdminMode.MAINTENANCE)
    wait_until(lambda: watches[0].mode(is_plain=False) is AdminMode.MAINTENANCE)
    wait_until(lambda: shown[0].label("adminMode") == "MAINTENANCE")
    wait_until(lambda: calls.count("get_property") > 10)
    assert calls.count("get_device_attribute_property") == 2  # the watch's, and the console's
    assert calls.count("get_property") < len(names)
