import json

import numpy as np
import pytest

from ska_elements.alarms.importers import importing
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.model import Quality, State
from tests.alarms.rig import Rig

G = "vac/gauge/01"
# For each formula, what makes it true in a world that is otherwise QUIET.
QUIET = {"p1": 1e-8, "p2": 1e-8, "ok": True, "temp": 20, "setp": 20, "state": State.ON}
QUIET |= {"bad": 0, "msg": "fine", "word": 3, "arr": np.array([1, 2])}
HIGH, HOT, STILL = {"p1": 1e-5}, {"temp": 42}, {"ok": False}
FAULT, DEAD, PEAK = {"state": State.FAULT}, {"bad": None}, {"arr": np.array([1, 81])}
BOTH = [
    ("G/p1 > 1e-6", HIGH),
    ("not G/ok", STILL),
    ("abs(G/temp - G/setp) > 5", {"temp": 14}),
    ("G/temp.quality == ATTR_ALARM", {"temp": (20, Quality.ALARM)}),
    ("G/bad.exception", DEAD),
    ("'trip' in G/msg", {"msg": "a trip"}),
    ("tango://db:10000/G/temp >= 42", HOT),
    ("G/word & 4", {"word": 6}),
    ("G/State in (FAULT, UNKNOWN)", FAULT),
]
ACHTUNG = [
    ("G/temp < 10 or G/temp > 40", {"temp": 9}),
    ("(G/p1 > 1e-6) and (G/p2 < 1e-7)", HIGH),
    ("G/p1 > 10 * G/p2", HIGH),
    ("G/State != ON", FAULT),
    ("G/bad.not_readable", DEAD),
    ("G/bad.not_accessible", DEAD),
    ("G/temp > tmax", HOT),
    ("round(G/temp) == 42", {"temp": 41.7}),
    ("!G/ok", STILL),
    ("G/temp ^ 2 > 1600", HOT),
    ("any([x > 80 for x in G/arr])", PEAK),
]
PANIC = [
    ("30 < G/temp < 50", HOT),
    ("G/temp > 40 OR not G/ok", STILL),
    ("G == FAULT", FAULT),
    ("G/temp.delta > 2", {"temp": 23}),
    ("G/temp.time < now - 60", {"wait": 62}),
    ("max(G/arr) > 80", PEAK),
    ("any([p > 1e-6 for p in FIND(vac/gauge/*/p*)])", {"p2": 1e-5}),
    ("HOT and G/p1 > 1e-6", HOT | HIGH),
    ("G/temp > (38 if HOT else 45)", HOT),
    ("now > T('2020-01-01') and not G/ok", STILL),
]


def convert(system, *formulas, **properties):
    lines = [
        f"{tag}:{text}".replace("G/", f"{G}/").replace("G =", f"{G} =") for tag, text in formulas
    ]
    return importing.convert([{"alarmlist": lines, "variables": ["tmax:40"], **properties}], system)


def put(rig, changes):
    for name, value in changes.items():
        value, quality = value if isinstance(value, tuple) else (value, Quality.VALID)
        for device in (G, f"tango://db:10000/{G}"):
            rig.set(
                f"{device}/{name}", value, quality=Quality.INVALID if value is None else quality
            )
    rig.wait(changes.get("wait", 0))


@pytest.mark.parametrize(
    ("system", "formula", "trip"),
    [("achtung", *case) for case in BOTH + ACHTUNG] + [("panic", *case) for case in BOTH + PANIC],
)
def test_the_peers_formulas_are_false_and_then_true(system, formula, trip):
    results = convert(system, ("A", formula), ("HOT", "G/temp > 40"))
    rig = Rig(*(result.rule.text for result in results))
    if "FIND" in formula:
        rig.board.set_members("vac/gauge/*/p*", [f"{G}/p1", f"{G}/p2"])
    put(rig, QUIET)
    assert (rig.state(), rig.quality()) == ("NORMAL", "VALID")
    put(rig, trip)
    assert rig.state() == "ALARM"


@pytest.mark.parametrize(
    ("system", "formula", "carried", "note"),
    [
        ("panic", "GROUP(HO*;x>=1)", False, "GROUP fires on a change"),
        ("panic", "G/Reset()", False, "column 19"),
        ("panic", "any(FIND(G/p[1]))", False, "only wildcard is *"),
        ("panic", "OTHER and G/ok", False, "other is not among"),
        ("panic", "", False, "not TAG:formula"),
        ("panic", "G/temp.delta > 2", True, "between scans"),
        ("panic", "G/bad.not_readable", True, "never tripped"),
        ("panic", "now > T('2020-01-01')", True, "local time"),
        ("panic", "G/temp > limit", True, "if it is a variable"),
        ("achtung", "G/a > 1 or G/b > 1 or G/c > 1", True, "only the last term"),
        ("achtung", "10 < G/a < 50", True, "ended in ERROR"),
        ("achtung", "G/a + G/b + 1 > 50", True, "ended in ERROR"),
    ],
)
def test_what_cannot_be_carried_over_exactly_is_named(system, formula, carried, note):
    (result,) = convert(system, ("A", formula))
    assert bool(result.rule) == carried
    assert note in result.notes[0]


def test_achtungs_new_evaluator_has_pythons_meanings():
    (result,) = convert("achtung", ("A", "G/a ^ 2 or G/b or G/c"), usenewevaluator=["True"])
    assert "^" in result.rule.formula.text
    assert not result.notes


@pytest.mark.parametrize(
    ("formula", "bracketed"),
    [
        ("1 || 0 && 0", "(1 || 0) && 0"),
        ("(1 && 0 || 1 && 1)", "(((1 && 0) || 1) && 1)"),
        ("tango://h:1/a/b/c/d == '&&' || 1 && 0", "(tango://h:1/a/b/c/d == '&&' || 1) && 0"),
        ("1 || 0 ?1 && 0 || 1: 0", "1 || 0 ?(1 && 0) || 1: 0"),
    ],
)
def test_elettras_order_is_made_explicit(formula, bracketed):
    (result,) = importing.convert([{"alarmlist": [f"tag=a;formula={formula}"]}], "elettra")
    assert (result.rule.formula.text, result.notes) == (bracketed, [])


PROPERTIES = {
    "AlarmList": ["HOT:a/b/c/t > tmax", 'SAID:a/b/c/s in ("x", "y")', "hot:1", "BAD:GROUP(H*)"],
    "AlarmDescriptions": ["HOT:Too hot: 40 °C; act"],
    "AlarmSeverities": ["HOT:ALARM"],
    "AlarmReceivers": ["HOT:ops@example.org"],
    "AlarmThreshold": ["3"],
    "PollingPeriod": ["0.5"],
}
DSCONFIG = {
    "servers": {"PyAlarm": {"1": {"PyAlarm": {"a/l/1": {"properties": PROPERTIES}}}}},
    "classes": {"PyAlarm": {"properties": {"Variables": ["tmax:40"]}}},
}
JIVE = "CLASS/PyAlarm->Variables: tmax:40\n" + "".join(
    f"a/l/1->{name}: " + ",\\ \n    ".join(json.dumps(v, ensure_ascii=False) for v in lines) + "\n"
    for name, lines in PROPERTIES.items()
)


@pytest.mark.parametrize(("name", "text"), [("a.json", json.dumps(DSCONFIG)), ("a.txt", JIVE)])
def test_an_export_becomes_a_rule_file_that_loads(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    results = importing.convert(importing.read_source(tmp_path / name), "panic")
    assert [bool(result.rule) for result in results] == [True, True, False, False]
    assert "ops@example.org" in results[0].notes[-1]
    (tmp_path / "rules.yaml").write_text(importing.as_yaml(results))
    file = read_rules(tmp_path / "rules.yaml")
    assert not file.mistakes
    hot, said = (rule for _, rule in file.rules)
    assert (hot.formula.text, hot.priority, hot.on_delay) == ("a/b/c/t > (40)", "high", 1)
    assert hot.message == "Too hot: 40 °C; act"
    assert said.formula.text == 'a/b/c/s in ("x", "y")'


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.yaml",
            "servers: {Achtung: {1: {PyAlarm: {a/l/1: {properties: {AlarmList: ['A:a/b/c/d ^ 2']"
            ", AlarmThreshold: [3]}}}}}}\nclasses: {PyAlarm: {properties: "
            "{UseNewEvaluator: [True], PollingPeriod: [2], AlarmThreshold: [9]}}}",
        ),
        (
            "a.txt",
            "CLASS/PyAlarm->UseNewEvaluator: True\nCLASS/PyAlarm->PollingPeriod: 2\n"
            'a/l/1->AlarmThreshold: 3\na/l/1->AlarmList: "A:a/b/c/d ^ 2"',
        ),
    ],
)
def test_class_properties_hold_where_a_device_has_none(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (result,) = importing.convert(importing.read_source(tmp_path / name), "achtung")
    assert (result.rule.formula.text, result.rule.on_delay) == ("a/b/c/d ^ 2", 4)


def test_variables_cannot_grow_a_formula_without_bound():
    (result,) = convert("panic", ("A", "v + " * 1000 + "1"), variables=["v:" + "v+" * 10**6])
    assert "more than 8192 characters" in result.notes[0]
