"""Late news, wrong clocks, flickering inputs and inputs that are still starting."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.model import Reading
from tests.alarms.rig import Rig, full

OVER = "tag=A;formula=d/f/a/x > 5"


def arrive(rig, value, ago, name="a"):
    happened = rig.clock.time - ago
    rig.board.update(full(name), Reading(value, happened), (), happened)


@given(
    st.lists(st.sampled_from([0.3, 0.7, 1.4, 2.6]), min_size=1, max_size=8),
    st.sampled_from(["", ";on_delay=1", ";off_delay=1", ";on_delay=2;off_delay=0.5"]),
    st.sampled_from(["d/f/a/x > 5", "age(d/f/a/x) > 1.25", "rate(d/f/a/x, 0.45) > 1"]),
)
def test_news_that_is_handled_late_has_the_same_outcome(gaps, delays, formula):
    prompt, late = (Rig(f"tag=A;formula={formula}{delays}") for _ in range(2))
    for rig in (prompt, late):
        rig.set("a", 0)
    for number, gap in enumerate(gaps):
        prompt.wait(gap)
        prompt.set("a", 0 if number % 2 else 9)
    prompt.wait(0.01)
    late.clock.time = prompt.clock.time  # A pause, in which no timer rings.
    for number in range(len(gaps)):
        arrive(late, 0 if number % 2 else 9, sum(gaps[number + 1 :]) + 0.01)
    for rig in (prompt, late):
        rig.wait(10)
    assert late.events() == prompt.events()


def test_a_delay_waits_for_news_that_is_on_its_way():
    rig = Rig(f"{OVER};on_delay=1")
    rig.set("a", 9)
    rig.board.is_behind = lambda cell, moment: True
    rig.wait(3)
    arrive(rig, 0, 2.5)
    assert rig.events() == []
    arrive(rig, 9, 2)
    rig.board.is_behind = lambda cell, moment: False
    rig.wait(1)
    assert rig.events() == ["rise"]


@pytest.mark.parametrize("formula", ["d/f/a/x > 5", "any(d/f/*/x > 5)"])
@pytest.mark.parametrize(("length", "events"), [(1.6, ["rise", "return"]), (0.6, [])])
def test_a_doubt_that_overtakes_late_news_does_not_move_it(formula, length, events):
    rig = Rig(f"tag=A;formula={formula};on_delay=1")
    if "*" in formula:
        rig.board.set_members("d/f/*/x", ["d/f/a/x"])
    rig.set("a", 0)
    rig.clock.time += 8
    rig.board.set_doubts({"d/f/a/x": "it is late"})
    arrive(rig, 9, 7)
    arrive(rig, 0, 7 - length)
    assert rig.events() == ["input failed", *events]


@pytest.mark.parametrize("formula", ["age(d/f/a/x) > 2", "now - d/f/a/x.time > 2"])
@pytest.mark.parametrize(("first", "events"), [(7, []), (4, ["rise", "return"])])
def test_a_doubt_does_not_age_an_input_whose_news_is_on_its_way(formula, first, events):
    rig = Rig(f"tag=A;formula={formula}")
    rig.set("a", 0)
    rig.clock.time += 8
    rig.board.set_doubts({"d/f/a/x": "it is late"})
    for ago in range(first, -1, -1):
        arrive(rig, ago, ago)
    assert rig.events() == ["input failed", *events]


def test_a_doubt_does_not_undo_an_age_that_was_reached():
    rig = Rig("tag=A;formula=now - d/f/a/x.time > 2")
    rig.set("a", 0)
    rig.wait(4)
    rig.clock.time += 8
    rig.board.set_doubts({"d/f/a/x": "it is late"})
    assert rig.events() == ["rise", "input failed"]


def test_news_that_was_in_hand_during_a_pause_waits_for_that_which_follows():
    rig = Rig(f"{OVER};on_delay=1")
    rig.set("a", 0)
    rig.clock.time += 3
    arrive(rig, 9, 2.9)
    rig.wait(0.01)  # Nothing shows yet that more is on its way.
    arrive(rig, 0, 2.8)
    rig.wait(5)
    assert rig.events() == []


def test_a_delay_begins_with_the_last_of_its_causes():
    rig = Rig("tag=A;formula=d/f/a/x > 5 and d/f/b/x > 5;on_delay=2")
    rig.set("b", 0)
    rig.wait(10)
    rig.set("a", 9)
    arrive(rig, 9, 4, "b")
    rig.wait(1.9)
    assert rig.state() == "NORMAL"
    rig.wait(0.2)
    assert rig.state() == "ALARM"


def test_prompt_news_of_one_input_does_not_end_the_wait_for_another():
    rig = Rig("tag=A;formula=any(d/f/*/x > 5);on_delay=1")
    rig.board.set_members("d/f/*/x", [full("a"), full("b")])
    for name in "ab":
        rig.set(name, 0)
    rig.board.is_behind = lambda cell, moment: cell.name == full("a")
    rig.wait(5)
    arrive(rig, 9, 3)
    rig.set("b", 1)
    arrive(rig, 0, 2.999)
    assert rig.events() == []


def test_prompt_news_that_ends_a_condition_comes_after_its_delay():
    rig = Rig("tag=A;formula=d/f/a/x > 5 and d/f/b/x > 5;on_delay=1")
    rig.set("b", 9)
    rig.board.is_behind = lambda cell, moment: cell.name == full("a")
    rig.wait(5)
    arrive(rig, 9, 3)
    rig.set("b", 0)
    assert rig.events() == ["rise", "return"]


@pytest.mark.parametrize(("lasts", "events"), [(0.5, []), (2, ["rise", "return"])])
def test_a_delay_on_another_alarm_goes_by_the_news_of_that_alarm(lasts, events):
    rig = Rig(OVER, "tag=B;formula=a", "tag=C;formula=b.alarm;on_delay=1")
    rig.set("a", 0)
    rig.board.is_behind = lambda cell, moment: bool(cell.device)
    rig.wait(5)
    arrive(rig, 9, 3)
    rig.wait(0.1)
    arrive(rig, 0, 3.1 - lasts)
    assert rig.events("C") == events
    assert rig.board.deadlines == 0


def test_an_uncertain_rise_hides_no_short_rate():
    rig = Rig("tag=A;formula=rate(d/f/a/x, 2) > 1;on_delay=1")
    rig.board.uncertainty = lambda cell: 4
    rig.set("a", 0)
    rig.wait(10)
    arrive(rig, 9, 4)
    rig.wait(10)
    assert rig.events() == ["rise", "return"]


def test_a_delay_that_outlasts_a_modify_still_goes_by_the_news():
    rig = Rig(f"{OVER};on_delay=1")
    rig.set("a", 9)
    rig.load(f"{OVER};on_delay=1;message=new", new=False)
    rig.clock.time += 3
    arrive(rig, 0, 1)
    assert rig.state() == "RETURNED_TO_NORMAL"


@pytest.mark.parametrize("formula", ["age(d/f/a/x) > 2", "now - d/f/a/x.time > 2"])
def test_a_clock_that_is_ahead_keeps_no_value_young(formula):
    rig = Rig(f"tag=A;formula={formula}")
    stamp = rig.clock.time + 3600
    for _ in range(2):  # The same reading again is no sign of life.
        rig.set("a", 1, at=stamp)
        assert rig.state() == "NORMAL"
        rig.wait(1.8)
    assert rig.state() == "ALARM"


@pytest.mark.parametrize(("behind", "while_it_moves"), [(3600, False), (30, True)])
def test_a_clock_that_is_far_behind_does_not_hide_a_stop_under_a_standing_alarm(
    behind, while_it_moves
):
    rig = Rig("tag=A;formula=age(d/f/a/x) > 2")
    for offset, is_old in ((behind, while_it_moves), (0, False)):
        for value in range(3):
            rig.wait(1)
            rig.set("a", value, at=rig.clock.time - offset)
        assert rig.engine.find("A").status.active == is_old
        rig.wait(2.1)
        assert rig.state() == "ALARM"


@pytest.mark.parametrize(("bad", "good"), [(0.7, 0.05), (0.1, 0.1), (0.9, 3)])
def test_an_input_that_flickers_is_one_standing_failure(bad, good):
    rig = Rig(OVER)
    for _ in range(40):
        rig.fail("a")
        rig.wait(bad)
        rig.set("a", 0)
        rig.wait(good)
    assert rig.events("InputFailure") == ["rise"]
    rig.wait(5)
    assert rig.events("InputFailure") == ["rise", "return"]


def test_short_failures_that_are_far_apart_do_not_add_up():
    rig = Rig(OVER)
    for _ in range(40):
        rig.fail("a")
        rig.wait(0.7)
        rig.set("a", 0)
        rig.wait(10)
    assert rig.events("InputFailure") == []


def test_a_doubted_input_is_a_failure_but_still_trips():
    rig = Rig(OVER, "tag=B;formula=any(d/f/*/x > 5)")
    rig.board.set_members("d/f/*/x", ["d/f/a/x"])
    rig.set("a", 0)
    rig.board.set_doubts({"d/f/a/x": "it is late"})
    rig.wait(1)
    assert (rig.quality(), rig.state("InputFailure")) == ("WARNING", "ALARM")
    assert rig.read("failedAlarms") == ["A: it is late", "B: it is late"]
    rig.set("a", 9)
    assert (rig.state(), rig.state("B")) == ("ALARM", "ALARM")
    rig.board.set_doubts({"d/f/a/x": ""})
    assert rig.read("failedAlarms") == []


def test_inputs_that_are_starting_have_a_grace_which_ends():
    rig = Rig(OVER, "tag=B;formula=d/f/b/x.quality != ATTR_VALID", "tag=C;formula=any(e/*/*/x)")
    rig.board.begin_grace()
    rig.board.set_members("e/*/*/x", [])
    for name in "ab":
        rig.fail(name)
    rig.wait(20)
    assert [rig.state(tag) for tag in ("B", "InputFailure")] == ["NORMAL", "NORMAL"]
    assert "A: d/f/a/x: it is not running" in rig.read("failedAlarms")
    rig.board.end_grace()
    rig.wait(1)
    assert [rig.state(tag) for tag in ("B", "InputFailure")] == ["ALARM", "ALARM"]
    assert len(rig.engine.failures.reasons) == 2


def test_an_input_that_has_worked_has_no_grace():
    rig = Rig(OVER)
    rig.board.begin_grace()
    rig.set("a", 0)
    rig.fail("a")
    rig.wait(1)
    assert rig.state("InputFailure") == "ALARM"
