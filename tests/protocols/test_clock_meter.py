import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.protocols import ClockMeter


class Host:
    def __init__(self):
        self.now = 1.8e9
        self.meter = ClockMeter(lambda: self.now, lambda: self.now)

    def wait(self, seconds, caught_up=True):
        self.now += seconds
        if caught_up:
            self.meter.caught_up = self.now

    def hear(self, seconds, offset, point="a"):
        for _ in range(seconds):
            self.wait(1)
            self.meter.see(point, self.now + offset)

    @property
    def offset(self):
        return self.meter.bounds()[""].offset


@pytest.mark.parametrize("offset", [-1.7e9, -3600, -7, 0, 7, 3600])
def test_an_offset_and_its_end_are_measured(offset):
    host = Host()
    host.hear(2, offset)
    assert host.offset == offset
    host.hear(12, 0)
    assert host.offset == 0


def test_an_unchanged_value_tells_nothing_however_often_it_is_repeated_or_rounded():
    host = Host()
    for stamp in (1e9 + 0.1234, 1e9 + 0.123, 1e9 + 0.1234):
        host.wait(1)
        host.meter.see("a", stamp)
    assert host.meter.bounds() == {}


def test_a_value_that_is_stamped_long_before_it_is_sent_is_overruled():
    host = Host()
    for _ in range(20):
        host.hear(1, -60, "slow")
        host.hear(1, 0, "fast")
    assert host.meter.bounds()[""] == (0, 0)


def test_a_reply_overrules_what_it_contradicts_and_a_slow_one_does_not():
    host = Host()
    for low, high in [(8, 8.01), (-20, 8.01)]:
        host.wait(1)
        host.meter.measure(low, high)
        assert host.offset == 8
    host.meter.measure(-50, -49.99)
    assert host.offset == -50


@given(
    offset=st.integers(-4000, 4000),
    messages=st.lists(st.tuples(st.integers(1, 50), st.integers(0, 200), st.sampled_from("ab"))),
)
def test_the_bounds_hold_the_offset_whatever_our_own_lag(offset, messages):
    host = Host()
    sent = host.now
    for pause, lag, point in messages:
        sent += pause
        if host.now < sent:  # nothing was waiting until this one came
            host.wait(sent - host.now)
        host.wait(lag, caught_up=False)
        host.meter.see(point, sent + offset)
        for bounds in host.meter.bounds().values():
            assert bounds.low <= offset <= bounds.high
            assert abs(bounds.offset) < abs(offset) + 3
