"""When events happened, from their stamps and arrivals alone."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.runtime.subscribe.transit import EventClock, ServerFlow, Transit

EPOCH = 1_800_000_000
OFFSETS = st.sampled_from([0, 0.4, -3, 3600, -3600, -EPOCH + 5000])


class Line:
    """A source that stamps by a clock of its own, and a reader that ticks each second."""

    def __init__(self, offset=0, server=None):
        self.offset, self.now, self.ticked = offset, 0.0, 0.0
        self.server = server or ServerFlow(period=1, ticked=0)
        self.transit, self.clock = Transit(self.server, 0), EventClock()

    def run_to(self, moment):
        while self.ticked + 1 <= moment:
            self.ticked += 1
            if self.server.ticked < self.ticked:
                self.server.tick(self.ticked, True)
            if self.transit.wants_fence(self.ticked):
                self.transit.set_fence(self.clock, self.stamp(self.ticked), self.ticked)
        self.now = moment

    def pause_to(self, moment):
        self.now, self.ticked = moment, moment - 1

    def stamp(self, moment):
        return EPOCH + moment + self.offset

    def arrive(self, pushed):
        return self.transit.place(self.clock, self.stamp(pushed), self.now, EPOCH + self.now)

    def flow(self, seconds, delay=lambda moment: 0):
        """Ten events a second. Returns the largest lag."""
        lags = []
        for _ in range(int(10 * seconds)):
            self.run_to(self.now + 0.1)
            self.arrive(self.now - delay(self.now))
            lags.append(self.transit.lag(self.now))
        return max(lags)


@given(OFFSETS, st.floats(0.05, 0.9))
def test_a_growing_lag_is_measured_whatever_the_clock(offset, growth):
    line = Line(offset)
    assert line.flow(5) < 0.01
    lag = line.flow(60, lambda moment: growth * (moment - 5))
    assert lag == pytest.approx(60 * growth, abs=0.2)


@given(OFFSETS, st.sampled_from([-3600, -30, -6.5, -4, -1, 1, 3600]))
def test_a_step_of_the_clock_is_no_lag(offset, step):
    line = Line(offset)
    line.flow(5)
    line.offset += step
    assert line.flow(10) < 2.5
    assert line.flow(1) < 0.25


@given(OFFSETS)
def test_a_prompt_first_event_does_not_inherit_the_delay_of_another_attribute(offset):
    line = Line(offset)
    line.flow(5)
    line.run_to(5.2)
    line.arrive(5.06)
    line.clock = EventClock()
    for moment in (5.21, 7, 9):
        line.run_to(moment)
        assert line.arrive(moment) == pytest.approx(moment, abs=0.001)


def test_a_slow_clock_is_no_lag():
    line = Line()
    assert line.flow(2000, lambda moment: moment * 5e-4) < 0.01


@given(OFFSETS, st.booleans())
def test_events_from_a_pause_are_put_back_in_their_places(offset, has_had_one):
    line = Line(offset)
    line.run_to(5)
    if has_had_one:
        line.arrive(5)
    line.run_to(10)
    line.pause_to(30)
    first, is_unplaced, second = line.arrive(12), line.clock.is_unplaced, line.arrive(14)
    if has_had_one or offset == 0:
        assert (first, second) == pytest.approx((12, 14), abs=0.1)
    assert is_unplaced == (not has_had_one and offset not in (0, 0.4, -3))


def test_a_first_event_from_a_slow_clock_is_not_taken_for_a_late_one():
    line = Line(-1.5)
    line.run_to(10)
    assert line.arrive(10) == 10


def test_a_quiet_device_is_as_far_behind_as_its_server():
    server = ServerFlow(period=1, ticked=0)
    busy, quiet = Line(server=server), Line(server=server)
    busy.flow(2)
    for second in range(3, 23):
        busy.flow(1, lambda moment: (moment - 2) / 2)
        quiet.run_to(second)
    assert quiet.transit.lag(22) == pytest.approx(10, abs=0.1)
    assert quiet.transit.until == pytest.approx(12, abs=0.1)
    quiet.run_to(25)
    assert (quiet.transit.lag(25), quiet.transit.until) == (0, 24)


@given(OFFSETS, st.floats(8, 60))
def test_a_stream_that_stalls_unseen_is_late_and_its_clock_is_not_set_back(offset, stall):
    line = Line(offset)
    line.flow(5)
    stopped = line.now
    line.run_to(stopped + stall)
    for number in range(1, 10):
        assert line.arrive(stopped + number / 10) == pytest.approx(stopped + number / 10, abs=0.3)
    assert line.transit.lag(line.now) > stall - 1.5


@given(OFFSETS, st.floats(0, 30))
def test_events_that_tango_keeps_for_a_while_after_a_pause_are_put_back_too(offset, kept):
    line = Line(offset)
    line.run_to(5)
    line.arrive(5)
    line.run_to(10)
    line.pause_to(30)
    line.run_to(30 + kept)
    if kept < 5:
        assert line.transit.until <= 10
    assert (line.arrive(12), line.arrive(29)) == pytest.approx((12, 29), abs=0.3)
    line.run_to(70)
    assert line.transit.until == 69


@given(st.floats(1.3, 20))
def test_a_process_that_is_always_late_still_learns_from_silence(interval):
    server = ServerFlow(period=1, ticked=0)
    for number in range(1, 10):
        server.tick(number * interval, True)
    assert Transit(server, 0).until == 8 * interval
