import pytest

from ska_elements.formula.compiler import parse
from ska_elements.formula.live import Board
from ska_elements.formula.values import Unknown
from ska_elements.model import AdminMode, Quality, Reading
from tests.alarms.rig import FakeClock


def follow(text):
    board, seen = Board(FakeClock(1000)), []
    return board, seen, board.follow(parse(text), seen.append)


def test_an_aggregate_has_the_worst_quality_and_the_newest_time():
    board, seen, binding = follow("mean(g/g/*/p)")
    assert seen[-1].quality is Quality.INVALID
    board.set_members("g/g/*/p", ["g/g/1/p", "g/g/2/p"])
    board.update("g/g/1/p", Reading(1, 20, Quality.WARNING))
    board.update("g/g/2/p", Reading(2, 10))
    assert seen[-1] == Reading(1.5, 20, Quality.WARNING)
    board.update("g/g/1/p", Reading.invalid("it is not running"))
    assert seen[-1][2:] == (Quality.INVALID, "g/g/1/p: it is not running")
    board.set_mode("g/g/1", AdminMode.MAINTENANCE)
    assert (seen[-1].value, seen[-1].quality) == (2, Quality.VALID)
    board.set_mode("g/g/2", AdminMode.OFFLINE)
    assert "MAINTENANCE" in seen[-1].reason
    binding.cancel()
    assert not board.cells


def test_a_pattern_that_may_have_more_members_can_only_be_true():
    board, seen, _ = follow("any(g/g/*/p > 1)")
    board.set_members("g/g/*/p", ["g/g/1/p"], Unknown("g/g/2: it is not running"))
    board.update("g/g/1/p", Reading(0, 1))
    assert seen[-1].reason == "g/g/2: it is not running"
    board.update("g/g/1/p", Reading(2, 2))
    assert seen[-1] == Reading(True, 2, Quality.WARNING)


def test_age_against_a_limit_wakes_once_at_the_limit():
    board, seen, _ = follow("age(g/g/1/p) > 60")
    board.update("g/g/1/p", Reading(0, 1000))
    count = len(seen)
    board.clock.advance(59.9)
    assert (len(seen), seen[-1].value) == (count, False)
    board.clock.advance(1000)
    assert (len(seen), seen[-1].value) == (count + 1, True)
    assert seen[-1].time == pytest.approx(1060, abs=0.01)


def test_rate_follows_a_ramp_and_falls_to_zero_without_events():
    board, seen, _ = follow("rate(g/g/1/p, 10)")
    for step in range(3000):
        board.update("g/g/1/p", Reading(step * 0.02, board.clock.time))
        board.clock.advance(0.01)
    assert seen[-1].value == pytest.approx(2, rel=0.02)
    assert len(board.cells["g/g/1/p"].histories[10]) < 250
    board.clock.advance(11)
    assert seen[-1].value == 0
    board.update("g/g/1/p", Reading.invalid("lost"))
    board.update("g/g/1/p", Reading(500, board.clock.time))
    assert seen[-1].value == 0


def test_delta_is_the_step_between_events():
    board, seen, _ = follow("g/g/1/p.delta")
    for value in (5, 8):
        board.update("g/g/1/p", Reading(value, 1))
    assert [reading.value for reading in seen[1:]] == [0, 3]
