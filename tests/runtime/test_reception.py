"""The order in which reads and events are passed on, when a read overtakes events."""

import time
from types import SimpleNamespace

import pytest
import tango

from ska_elements.runtime.subscribe import reception
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.link import Link, LinkState
from ska_elements.runtime.subscribe.transit import ServerFlow, Transit


class Rig:
    """One subscribed counter. Count n is stamped n hundredths of a second after the start."""

    def __init__(self, monkeypatch, keeps_history=False, is_ours=True):
        self.now, self.seen = 1000.0, []
        clock = SimpleNamespace(monotonic=lambda: self.now, time=time.time)
        monkeypatch.setattr(reception, "time", clock)
        monkeypatch.setattr(reception, "keep_thread_state", lambda: None)
        self.flow = ServerFlow(period=1, ticked=self.now)
        self.reception = reception.Reception(self, Transit(self.flow, self.now), lambda: 0, False)
        self.reception.is_ours = is_ours
        channel = Channel("d", "a")
        channel.keeps_history = keeps_history
        self.link = Link(channel, channel.clock.stamp, LinkState.SUBSCRIBED, self.now, event_id=1)

    def put(self, channel, function, argument, at=0):
        self.seen.append(getattr(argument, "value", "gap"))

    def offer(self, channel, reading, *_):
        self.seen.append(reading.value)
        return True

    def sort_for_a_moment(self):
        pass

    def read(self, count, behind=0):
        self.link.reads, self.link.read_at = self.link.reads + 1, None
        value = attribute(count, behind)
        self.reception.take_read(self.link, self.link.channel.events, value, self.now)

    def events(self, *counts, behind=0):
        for count in counts:
            event = SimpleNamespace(err=False, attr_value=attribute(count, behind))
            self.reception.take_event(self.link, event)

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.flow.tick(self.now, True)
            self.reception.tick()


def attribute(count, behind):
    stamp = SimpleNamespace(totime=lambda: 5000 + count / 100 - behind)
    valid = tango.AttrQuality.ATTR_VALID
    return SimpleNamespace(value=count, time=stamp, quality=valid, has_failed=False)


def test_only_few_and_prompt_events_need_no_tick(monkeypatch):
    rig = Rig(monkeypatch)
    rig.events(1, 2)
    assert not rig.reception.skip_tick(rig.now, chatter=2)
    assert rig.reception.skip_tick(rig.now, chatter=3)
    assert not rig.reception.wants_tick
    rig.now += 1
    rig.events(3)  # It is stamped a hundredth of a second after the last, and so is late.
    assert not rig.reception.skip_tick(rig.now, chatter=3)
    assert rig.reception.wants_tick


@pytest.mark.parametrize("is_ours", [True, False])
@pytest.mark.parametrize("keeps_history", [True, False])
def test_events_from_before_the_first_read_do_not_follow_it(monkeypatch, keeps_history, is_ours):
    rig = Rig(monkeypatch, keeps_history, is_ours)
    rig.read(20)
    rig.events(1, 2)
    rig.read(30)  # It must not cost the events from 21 on.
    rig.events(19, 21, 22)
    assert rig.seen == [20, 21, 22]


@pytest.mark.parametrize("keeps_history", [True, False])
def test_a_read_waits_for_events_that_are_flowing(monkeypatch, keeps_history):
    rig = Rig(monkeypatch, keeps_history)
    rig.events(1)
    rig.now += 0.1
    rig.read(4)
    rig.events(2, 3, 4)
    rig.wait(3)
    assert rig.seen == [1, 2, 3, 4]


def test_a_read_of_a_quiet_attribute_does_not_hide_an_excursion_that_is_on_its_way(monkeypatch):
    rig = Rig(monkeypatch)
    rig.events(1)
    rig.wait(10)
    rig.read(4)
    rig.events(2, 3, 4)
    rig.wait(3)
    assert rig.seen == [1, 2, 3, 4]


@pytest.mark.parametrize("keeps_history", [True, False])
def test_the_second_read_costs_no_event_and_counts_if_none_comes(monkeypatch, keeps_history):
    rig = Rig(monkeypatch, keeps_history)
    rig.read(0)
    rig.wait(1)
    rig.read(2)
    rig.events(1, 2)
    rig.wait(2)
    rig.read(9)
    rig.wait(3)
    assert rig.seen == [0, 1, 2, 9]


def test_events_of_a_clock_that_was_set_back_are_passed_on_after_one_read(monkeypatch):
    rig = Rig(monkeypatch)
    rig.read(0)
    rig.events(1, 2, behind=0.5)
    assert rig.link.read_at == rig.now
    rig.read(2, behind=0.5)
    rig.events(3, behind=0.5)
    assert rig.seen == [0, 1, 2, 3]


def test_events_of_a_much_slower_clock_than_the_reads_are_passed_on_at_once(monkeypatch):
    rig = Rig(monkeypatch, is_ours=False)
    rig.read(0)
    rig.events(1, 2, behind=3600)
    assert rig.seen == [0, 1, 2]
