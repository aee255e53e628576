"""A summary that is kept up to date member by member must give what a fresh evaluation gives."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.formula import compiler
from ska_elements.formula.binding import Binding
from ska_elements.formula.cell import Cell
from ska_elements.formula.live import Board
from ska_elements.formula.values import Unknown
from ska_elements.model import AdminMode, Reading
from tests.alarms.rig import FakeClock, Rig
from tests.counting import watch_reads

PATTERN, LIMIT = "g/g/*/p", "a/b/c/limit"
GAUGES = [f"g/g/{number}/p" for number in range(4)]
ARGUMENTS = [
    "@",
    "@ > 2",
    "1 < @ <= 3",
    f"abs(@ - {LIMIT}) > 1",
    f"@ in {LIMIT}",
    f"{LIMIT} in @",
    "@ in (1, 3)",
    "@ > [1, 2, 3, 4]",
    "not @",
    "@.delta > 0",
    "@.exception",
    "@.quality == ATTR_INVALID",
    f"[x > 1 and x < {LIMIT} for x in FIND(@) if x != 2]",
    "[x > 1 for x in @ + 1]",
    "@ > mean(@)",
    "age(@) > 2",
]
VALUES = st.sampled_from([0.0, 1.0, 2, 3.0, math.nan, None, "text", np.array([1.0, 4.0]), ()])
STEPS = st.one_of(
    st.tuples(st.just("value"), st.sampled_from([*GAUGES, LIMIT]), VALUES),
    st.tuples(st.just("value"), st.sampled_from(GAUGES), st.integers(0, 4)),
    st.tuples(st.just("mode"), st.sampled_from(GAUGES), st.sampled_from(AdminMode)),
    st.tuples(st.just("members"), st.sets(st.sampled_from(GAUGES)), st.booleans()),
    st.tuples(st.just("wait"), st.sampled_from([0.7, 3]), st.none()),
)


def gist(value):
    return value.lack if isinstance(value, Unknown) else value


@pytest.mark.parametrize("argument", ARGUMENTS)
@settings(max_examples=40)
@given(st.sampled_from(["any", "all", "count", "len", "max", "mean"]), st.lists(STEPS, min_size=8))
def test_a_summary_is_what_a_fresh_evaluation_gives(argument, function, steps):
    text = f"{function}({argument.replace('@', PATTERN)})"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "sole_pattern", lambda node: None)
        whole = compiler.parse(text)
    board = Board(FakeClock(1000))
    kept, fresh = (Binding(board, each, lambda: None) for each in (compiler.parse(text), whole))
    board.set_members(PATTERN, GAUGES)
    for name in (*GAUGES, LIMIT):
        board.update(name, Reading(2.0, 1000))
    for kind, subject, value in steps:
        if kind == "value":
            now = board.clock.time
            board.update(subject, Reading.invalid("lost") if value is None else Reading(value, now))
        elif kind == "mode":
            board.set_mode(subject.rpartition("/")[0], value)
        elif kind == "members":
            board.set_members(PATTERN, subject, Unknown("one may be missing") if value else None)
        else:
            board.clock.advance(subject)
        assert gist(kept.formula.run(kept)) == gist(fresh.formula.run(fresh))
        lacking = {cell for cell in board.cells[PATTERN].members.values() if cell.lacks}
        assert set(board.cells[PATTERN].lacking) == lacking


def gauges(formula, count):
    rig, names = Rig(f"tag=A;formula={formula}"), [f"g/g/{n}/p" for n in range(count)]
    rig.board.set_members(PATTERN, names)
    for name in names:
        rig.set(name, 1.0)
    return rig


@pytest.mark.parametrize("formula", ["any(@ > 50)", "count(@ > 50) > 1", "not all(@ < 50)"])
def test_an_event_costs_the_same_however_many_members_there_are(formula, monkeypatch):
    few, many = (gauges(formula.replace("@", PATTERN), count) for count in (2, 500))
    reads = watch_reads(monkeypatch, Cell, "value")
    few.set("g/g/1/p", 2.0)
    among_few = reads.call_count
    many.set("g/g/1/p", 2.0)
    assert reads.call_count == 2 * among_few > 0


@pytest.mark.parametrize("formula", ["any(@ > 50)", "max(@) > 50", "not all(@ < 50)"])
def test_the_journal_names_the_members_that_decided(formula):
    rig = gauges(formula.replace("@", PATTERN) + ";on_delay=1", 100)
    rig.set("g/g/7/p", 60.0)
    rig.set("g/g/8/p", 2.0)
    rig.wait(2)
    rig.set("g/g/7/p", 3.0)
    rise, back = (dict(entry.inputs) for entry in rig.journal.entries[-2:])
    assert (rise["g/g/7/p"].value, back["g/g/7/p"].value) == (60, 3)
    assert len(rise) <= 2 >= len(back)
