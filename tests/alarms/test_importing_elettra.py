import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.alarms.importers import elettra, importing
from ska_elements.alarms.importers.sources import Source, read_sources
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.formula.binding import Binding
from ska_elements.formula.live import Board
from ska_elements.model import ElementError, Quality, State
from tests.alarms.rig import FakeClock, Rig


def convert(formula):
    line = f"tag=A;formula={formula};priority=log".replace("X", "d/f/a/x").replace("Y", "d/f/b/x")
    return importing.convert([Source({"alarmlist": [line]})], "elettra").rules[0]


@pytest.mark.parametrize(
    ("formula", "quiet", "tripping"),
    [
        ("(X > 10)", np.array([1, 99]), np.array([11, 0])),
        ("(X > 10)", np.array([[1, 99], [99, 99]]), np.array([[11, 0], [0, 0]])),
        ("(X[0] > 10)", 10, 11),
        ("(X[1] > 10)", np.array([99, 1]), np.array([0, 11])),
        ("max(X, 2) > 10", np.array([1, 99]), np.array([11, 0])),
        ("OR(X)", np.array([0, 0]), np.array([0, 1])),
        ("!AND(X)", np.array([1, 1]), np.array([1, 0])),
        ("X*Y > 10", 5, 6),
        ("X-Y > 10", 12, 13),
        ("(X == OFF)", False, True),
        ("(X)", 0.9, -1.0),
        ("X / 10", 9, 10),
        ("1 < X < 1", 2, 0),
        ("X & 6 == 6", 6, 1),
        ("X == 'a && b'", "a", "a && b"),
    ],
)
def test_a_formula_keeps_its_meaning(formula, quiet, tripping):
    rig = Rig(convert(formula).rule.text)
    rig.set("b", 2)
    rig.set("a", quiet)
    assert (rig.state(), rig.quality()) == ("NORMAL", "VALID")
    rig.set("a", tripping)
    assert rig.state() == "ALARM"


def test_a_state_is_a_number_even_where_an_enum_has_that_label():
    result = convert("X == OFF")
    assert "OFF stood for DevState's number" in result.notes[0]
    rig = Rig(result.rule.text)
    rig.set("a", 0, labels=("OFF", "ON"))
    assert rig.state() == "NORMAL"
    rig.set("a", 1, labels=("OFF", "ON"))
    assert rig.state() == "ALARM"


def test_states_and_qualities_keep_their_names():
    result = convert(
        "(d/f/a/State == FAULT || quality(X) == ATTR_ALARM && Y.quality != ATTR_VALID)"
    )
    assert result.rule.formula.text == (
        "(d/f/a/State == FAULT or quality(d/f/a/x) == ATTR_ALARM) and d/f/b/x.quality != ATTR_VALID"
    )
    rig = Rig(result.rule.text)
    rig.set("d/f/a/state", State.FAULT)
    rig.set("b", 0, quality=Quality.WARNING)
    assert (rig.state(), result.notes) == ("ALARM", [])


@pytest.mark.parametrize(
    ("formula", "carried", "note"),
    [
        ("d/f/a/obsstate == 2", True, "IDLE on SKA's subarrays and on ElementSubarray, but READY"),
        ("d/f/a/obsstate == 0x2", True, "obsState 2 is IDLE"),
        ("2.0 == d/f/a/obsstate", True, "obsState 2 is IDLE"),
        ("d/f/a/obsstate - 2", True, "numbers obsState differently"),
        ("d/f/a/obsstate", True, "numbers obsState differently"),
        ("d/f/a/obsMode == 2", True, "PULSAR_SEARCH on SKA's subarrays and on ElementSubarray"),
        ("X / Y > 1", True, "division by zero"),
        ("10-X > 1", True, "was read as one name"),
        ("X.alarm", True, "alarm<Tag>"),
        ("X > limit", False, "no constant called limit"),
        ("X >", False, "column 10"),
        ("(" * 3000 + "1" + ")" * 2999, False, "column"),
        ("quality(X + Y)", False, "an attribute's name is needed"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_differs_is_named(formula, carried, note):
    result = convert(formula)
    assert bool(result.rule) == carried
    assert note in result.notes[0]


@pytest.mark.parametrize("formula", ["old/al/1/hot.quality == 1", "quality(old/al/1/hot) == 1"])
def test_the_quality_of_another_alarm_is_not_taken_for_its_state(formula):
    with pytest.raises(ValueError, match="quality of the alarm"):
        elettra.translate(formula, {"old/al/1/hot": "hot"}, [])


# Elettra's grammar, from the loosest level. Each level goes from left to right.
LEVELS = [
    {"&&": lambda a, b: bool(a and b), "||": lambda a, b: bool(a or b)},
    {"&": operator.and_, "|": operator.or_, "^": operator.xor},
    {"==": operator.eq, "!=": operator.ne},
    {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul},
]
OPERANDS = {"0": 0, "1": 1, "2": 2, "0x5": 5, "-3": -3, "!2": 0, "!0": 1, "FAULT": 8}


def at_home(words):
    for level in LEVELS:
        for at in range(len(words) - 2, 0, -2):
            if words[at] in level:
                return level[words[at]](at_home(words[:at]), at_home(words[at + 1 :]))
    return OPERANDS[words[0]]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([name for level in LEVELS for name in level]),
            st.sampled_from(list(OPERANDS)),
        ),
        min_size=1,
        max_size=7,
    )
)
def test_any_run_of_operators_is_read_in_elettras_order(pairs):
    words = [word for pair in pairs for word in pair][1:]
    formula = convert(" ".join(words)).rule.formula
    assert Binding(Board(FakeClock()), formula, bool).verdict() == bool(at_home(words))


def test_jives_file_gives_the_attribute_properties(tmp_path):
    (path := tmp_path / "handler.txt").write_text(
        'old/alarm/1->AlarmList: hot,\\ \n  both,\\ \n  gone\nold/alarm/1/hot->label: "Hot"\n'
        'old/alarm/1/hot->formula: "(d/f/a/x > 1)"\nold/alarm/1/hot->message: "Hot; act, now"\n'
        'old/alarm/1/both->formula: "old/alarm/1/hot.alarm && old/alarm/1/HOT == ACKED"\n'
    )
    hot, both, gone = importing.convert(read_sources(path), "elettra").rules
    assert (hot.rule.message, hot.notes) == (
        "Hot; act, now",
        ["it had no priority; now it is medium"],
    )
    assert (gone.rule, gone.tag) == (None, "gone")
    rig = Rig(hot.rule.text, both.rule.text)
    rig.set("a", 2)
    with pytest.raises(ElementError, match="forbids shelving"):
        rig.do("shelve", "hot")
    assert rig.read("activeAlarms") == ["hot"]
    rig.do("acknowledge", "hot")
    assert rig.read("activeAlarms") == ["hot", "both"]
    with pytest.raises(ValueError, match="use --from elettra"):
        importing.convert(read_sources(path), "panic")


def test_the_corpus_wind_rules_import_whole_and_stow_as_they_did(corpus, tmp_path):
    sources = read_sources(corpus / "dsconfig/ska_tmc_configuration.json")
    found = importing.convert(sources, "elettra")
    assert [each.notes for each in found.rules] == [[]] * 4
    (path := tmp_path / "rules.yaml").write_text(found.as_yaml())
    assert {(rule.priority, rule.shlvd_time) for _, rule in read_rules(path).rules} == {
        ("fault", 120)
    }
    rig = Rig(rule_file=path)
    for dish in range(1, 5):
        master = f"mid_d000{dish}/elt/master"
        for speed, active in ((10.0, []), (10.1, [f"alertdish{dish}windspeed"]), (3.0, [])):
            rig.set(f"{master}/windspeed", speed)
            assert rig.read("activeAlarms") == active
        assert [name for name, _ in rig.commands[dish - 1 :]] == [f"{master}/SetStowMode"]
