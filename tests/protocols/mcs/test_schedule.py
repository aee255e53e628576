"""The schedule against modelled subsystems, in simulated time."""

import heapq
import itertools
import math
import random
from collections import defaultdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.protocols.mcs.schedule import MAX_WINDOW, Schedule


class World:
    """A subsystem that takes one request at a time, like SHL and ASP."""

    def __init__(self, labels, period=100, rate=2500, service=0.0002, loss=0, silent=(), seed=0):
        self.now = self.busy_until = 0.0
        self.service, self.loss, self.silent = service, loss, set(silent)
        self.random = random.Random(seed)
        self.open, self.replies = {}, []
        self.sent, self.read, self.failed = (defaultdict(list) for _ in range(3))
        self.most_waiting, self.lag = 0, 0.0005
        self.schedule = Schedule(
            "SUMMARY",
            rate,
            3,
            self.send,
            lambda reference, spare: self.open.pop(reference, None),
            lambda label: self.failed[label].append(self.now),
        )
        self.schedule.add("SUMMARY", 1, urgent=True)
        for label in labels:
            self.schedule.add(label, period)

    def send(self, attempt):
        self.sent[attempt.label].append(self.now)
        self.open[attempt.serial] = attempt
        if attempt.label not in self.silent and self.random.random() >= self.loss:
            cost = 0.0002 if attempt.label == "SUMMARY" else self.service
            self.busy_until = max(self.busy_until, self.now) + cost
            heapq.heappush(self.replies, (self.busy_until + self.lag, attempt.serial))
            self.most_waiting = max(self.most_waiting, len(self.replies))
        return attempt.serial

    def run(self, until):
        while self.now < until:
            while self.replies and self.replies[0][0] <= self.now:
                attempt = self.open.pop(heapq.heappop(self.replies)[1], None)
                if attempt and self.schedule.answered(attempt, self.now):
                    self.read[attempt.label].append(self.now)
            wake = self.schedule.step(self.now)
            assert wake > self.now, "the schedule would spin"
            self.now = min(wake, self.replies[0][0] if self.replies else math.inf)
        return self


def labels(count, prefix="E"):
    return [f"{prefix}{number}" for number in range(count)]


def test_each_label_is_asked_for_once_a_period():
    world = World(labels(100), period=2).run(9)
    assert {len(world.sent[label]) for label in labels(100)} == {5}
    assert len(world.sent["SUMMARY"]) == 9


def test_the_rate_is_kept_and_shared_fairly():
    world = World(labels(500), period=0.01, rate=100).run(20)
    times = sorted(time for each in world.sent.values() for time in each)
    assert min(b - a for a, b in zip(times, times[104:], strict=False)) >= 1
    assert {len(world.read[label]) for label in labels(500)} <= {3, 4}


@pytest.mark.parametrize("seed", range(20))
def test_a_lossy_sweep_is_quick(seed):
    world = World(labels(2000), loss=0.1, seed=seed).run(5)
    assert max(world.read[label][0] for label in labels(2000)) < 1.6
    assert world.most_waiting <= MAX_WINDOW + 5


def test_a_thousand_silent_entries_stall_nothing():
    dead, alive = labels(1000, "D"), labels(100)
    world = World(dead + alive, period=5, silent=dead).run(19)
    assert all(len(world.read[label]) == 4 and world.read[label][0] < 2 for label in alive)
    assert set(world.failed) == set(dead)
    assert all(2.99 < world.failed[label][0] - world.sent[label][0] < 3.5 for label in dead)
    # Once known to be silent, an entry costs one request in each period.
    assert len([time for time in world.sent["D0"] if time > 4.9]) == 3


def test_a_slow_subsystem_is_not_asked_twice_or_taken_for_silent():
    world = World(labels(100), service=0.3).run(40)
    assert {len(world.sent[label]) for label in labels(100)} == {1}
    assert not world.failed
    beats = world.read["SUMMARY"]
    assert max(b - a for a, b in itertools.pairwise(beats)) < 3


@pytest.mark.parametrize("since", [0, 5])
def test_a_distant_subsystem_is_still_pipelined(since):
    world = World(labels(300), period=10).run(since)
    world.lag = 1
    world.run(40)
    assert min(len(world.read[label]) for label in labels(300)) >= 3
    assert not world.failed


def test_a_dead_subsystem_is_not_flooded():
    world = World(labels(2000), loss=1).run(6)
    assert sum(map(len, world.sent.values())) < 25


def test_a_refresh_during_a_request_brings_a_newer_value():
    world = World(["A"], service=0.05).run(0.01)
    world.schedule.refresh("A")
    assert len(world.run(1).read["A"]) == 2


@settings(max_examples=40)
@given(
    st.floats(0, 0.3),
    st.sampled_from([0.0002, 0.02]),
    st.sets(st.sampled_from(labels(30))),
    st.sampled_from([20, 2500]),
    st.integers(),
)
def test_every_entry_keeps_being_settled(loss, service, silent, rate, seed):
    world = World(labels(30), 1, rate, service, loss, silent, seed).run(40)
    for label in labels(30):
        assert max(world.read[label] + world.failed[label]) > 25
    assert len(world.open) < 300


def test_what_was_asked_during_an_outage_does_not_wait_out_its_period():
    world = World(labels(30), period=3600, loss=1).run(4)
    world.loss = 0
    world.run(7)
    assert all(world.read[label] for label in labels(30))


def test_a_silent_entry_with_a_long_period_is_soon_seen_to_be_back():
    world = World(["A"], period=3600, silent=["A"]).run(40)
    world.silent.clear()
    assert [round(time) for time in world.run(100).read["A"]] == [60]
