import json
import time

import numpy as np
import pytest

from ska_elements.alarms.importers import importing
from ska_elements.alarms.importers.sources import Source, read_sources
from ska_elements.alarms.notifications.routes import parse_route
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.model import Quality, State
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import FileError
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
    # The forms in the recipes of its manual.
    ("NOW() % 100 > 50", {"wait": 52}),
    ("T() > T('2013-04-23') and G/temp > 40", HOT),
    ("T() < T('23/04/2093 10:30') and G/temp > 40", HOT),
    ("G/temp.time < time.time() - T('1m')", {"wait": 62}),
    ("?vac/gauge/01 and G/temp > 40", {"state": None}),
    ("vac/gauge/01", FAULT),
    ("db:10000/G/temp >= 42 # a comment", HOT),
    ("any(FIND(vac/gauge/*/ba*))", {"bad": 1}),
    ("any(not s for s in FIND('vac/gauge/*/o*'))", STILL),
    ("not all(FIND(vac/gauge/*/o*))", STILL),
    ("[s for s in FIND(vac/gauge/*/o*) if not s]", STILL),
    ("any([p > 1e-6 for p in FIND(vac/gau.*/01/p.*)])", {"p2": 1e-5}),
    ("any([p > 1e-6 for p in FIND(vac/gauge/*/p[12])])", {"p2": 1e-5}),
    ("any([p > 1e-6 for p in FIND(vac/gauge/0[0-9]/(p1|p2))])", HIGH),
    ("any([p > 1e-6 for p in FIND(vac/gauge/01/p*1)])", HIGH),
    ("FAULT in FIND(vac/gauge/*/State)", FAULT),
    ("any([s == FAULT for s in FIND(vac/gauge/*/State)])", FAULT),
    ("any([q == ATTR_ALARM for q in FIND(vac/gauge/*/p*.quality)])", {"p2": (0, Quality.ALARM)}),
    ("any([ATTR_ALARM == QUALITY(s) for s in FIND('G/p*')])", {"p2": (0, Quality.ALARM)}),
    ("any([ATTR_ALARM == s + '.quality' for s in FIND('G/p*')])", {"p2": (0, Quality.ALARM)}),
    ("any([s.WARNING for s in FIND(G/p*) if s > 1])", {"p2": (2, Quality.ALARM)}),
    ("any([(d and v == 0) for d, v in zip(FIND(G/p*.delta), FIND(G/p*.value))])", {"p1": 0.0}),
    ("G/temp.ALARM", {"temp": (20, Quality.ALARM)}),
    ("any((HOT, G/bad))", HOT),
    ("any(FIND(old/alarm/1/HO*))", HOT),
    ("old/alarm/1/HOT", HOT),
    ("GROUP(HO*;x>=1)", HOT),
    ("GROUP(old/alarm/1/HO[TW])", HOT),
    ("GROUP(vac/gauge/*/p[12];x>1e-6)", HIGH),
    ("READ('G/temp') > 40 and DOMAIN == 'old'", HOT),
    # Spelt as in our language, and meaning something else.
    ("G/ok == OFF and G/temp > 40", HOT),
    ("HOT == G/ok", HOT),
    ("G/temp*G/word > 100", HOT),
    ("G/word & 4 == 4", {"word": 6}),
    ("G/temp > 40 || G/bad && G/word", {"temp": 42, "word": 0}),
    ("G/State == FAULT", {"state": None}),
    ("G/bad is None", DEAD),
]


def convert(system, *formulas, **properties):
    lines = [
        f"{tag}:{text}".replace("G/", f"{G}/").replace("G =", f"{G} =") for tag, text in formulas
    ]
    given = {"alarmlist": lines, "variables": ["tmax:40"], **properties}
    return importing.convert([Source(given, "old/alarm/1", {}, bool(properties))], system).rules


def running(results):
    rig = Rig(*(result.rule.text for result in results))
    for name in [name for name in rig.board.cells if "*" in name]:
        rig.board.set_members(name, filter(matcher([name]), (f"{G}/{each}" for each in QUIET)))
    return rig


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
    assert results[0].rule, results[0].notes
    rig = running(results)
    put(rig, QUIET)
    assert (rig.state(), rig.quality()) == ("NORMAL", "VALID")
    put(rig, trip)
    assert rig.state() == "ALARM"


@pytest.mark.parametrize(
    ("system", "formula", "carried", "note"),
    [
        ("panic", "GROUP(HO*;x>=1)", False, "no imported alarm matches HO*"),
        ("panic", "G/Reset()", False, "the call vac/gauge/01/Reset()"),
        ("panic", "G/a or ResetAlarm('A')", False, "the call ResetAlarm()"),
        ("panic", "[v for v in CACHE['a/b/c/d']]", False, "age(X)"),
        ("panic", "t > 60", False, "since PyAlarm started"),
        ("panic", "(G/a or 5) > 3", False, "gives a value"),
        ("panic", "FIND(G/p*) > 3", False, "comparing a whole list"),
        ("panic", "G/a >", False, "not PANIC's Python"),
        ("panic", "-" * 8000 + "1", False, "nested too deeply"),
        ("panic", "(1 < " * 30 + "1" + " < 3)" * 30, False, "over 8192 characters"),
        ("panic", "GROUP(" + "*A" * 30 + ")", False, "over 4 other things"),
        ("panic", "any(FIND(G/[a-f][a-f]))", False, "more than 32 alternatives"),
        ("panic", r"any(FIND(G/p\d+))", True, "became vac/gauge/01/p*, which may match more"),
        ("panic", "G/a-1 > 2", True, "was read as one name"),
        ("panic", "G/obsState == 2", True, "IDLE on SKA's subarrays"),
        ("panic", "G/obsMode in (2, 3)", True, "obsMode 2 is PULSAR_SEARCH on SKA's subarrays"),
        ("panic", "not G/obsState", True, "numbers obsState differently"),
        ("achtung", "G/obsMode == 2", True, "numbers obsMode differently"),
        ("achtung", "not G/obsState", True, "numbers obsState differently"),
        ("panic", "len(G/msg) > 0", True, "1 for any text"),
        ("achtung", "G/mode == OFF", True, "DevState's number"),
        ("panic", "OTHER and G/ok", False, "other is not among"),
        ("panic", "", False, "not TAG:formula"),
        ("panic", "G/temp.delta > 2", True, "between scans"),
        ("panic", "G/bad.not_readable", True, "never tripped"),
        ("panic", "now > T('2020-01-01')", True, "server's local time"),
        ("panic", "G/temp > limit", True, "if it is a variable"),
        ("achtung", "G/a > 1 or G/b > 1 or G/c > 1", True, "only the last term"),
        ("achtung", "10 < G/a < 50", True, "ended in ERROR"),
        ("achtung", "G/a + G/b + 1 > 50", True, "ended in ERROR"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_carried_over_exactly_is_named(system, formula, carried, note):
    (result,) = convert(system, ("A", formula))
    assert bool(result.rule) == carried
    assert note in result.notes[0]


def test_a_circle_is_left_out_with_what_rests_on_it():
    results = convert("panic", ("A", "B"), ("B", "A"), ("C", "A"), ("D", "not D"))
    assert [bool(result.rule) for result in results] == [False, False, False, True]


def test_a_time_is_local(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "SAST-2")
        time.tzset()
        (result,) = convert("panic", ("A", "T() > T('2013/04/23')"))
    time.tzset()
    assert result.rule.formula.text == "now > T('2013-04-23 00:00:00+02:00')"


def test_delta_spans_the_scans_of_the_threshold_and_fades():
    rig = running(convert("panic", ("A", "G/temp.delta > 2"), alarmthreshold=["1"]))
    for temp in (20, 21, 22, 23):
        assert rig.events() == []
        put(rig, {"temp": temp, "wait": 3})
    assert rig.state() == "ALARM"
    rig.wait(15)
    assert rig.state() == "RETURNED_TO_NORMAL"


def test_enabled_is_carried_over():
    def states(enabled, **changes):
        formulas = ("A", "G/temp > 40"), ("B", "G/bad")
        rig = running(convert("panic", *formulas, enabled=[enabled], alarmthreshold=["1"]))
        put(rig, QUIET | changes)
        put(rig, HOT)
        return rig.state("A"), rig.state("B")

    assert states("False") == ("OUT_OF_SERVICE",) * 2
    assert states("120") == states(f"{G}/ok") == states("t > 5") == ("ALARM", "NORMAL")
    assert states(f"{G}/ok", ok=False) == ("SUPPRESSED_BY_DESIGN",) * 2
    assert states("not B", bad=1) == ("SUPPRESSED_BY_DESIGN", "ALARM")
    assert "Enabled is left out" in convert("panic", ("A", "1"), enabled=["t > 5"])[0].notes[0]


@pytest.mark.parametrize(
    ("formula", "properties", "trips"),
    [
        ("G/temp > 40", {}, False),
        ("G/temp > 40", {"rethrowattribute": ["True"]}, True),
        ("G/temp > 40", {"ignoreexceptions": ["False"]}, True),
        ("G/temp > 40 and G/State == ON", {}, True),
        ("G/temp > 40 and G/State == ON", {"rethrowstate": ["False"]}, False),
    ],
)
def test_a_dead_input_trips_what_it_tripped(formula, properties, trips):
    rig = running(convert("panic", ("A", formula), alarmthreshold=["1"], **properties))
    put(rig, QUIET | {"temp": None})
    assert (rig.state() == "ALARM") == trips


def test_achtungs_new_evaluator_has_pythons_meanings():
    (result,) = convert("achtung", ("A", "G/a ^ 2 or G/b or G/c"), usenewevaluator=["True"])
    assert "^" in result.rule.formula.text
    assert not result.notes


PROPERTIES = {
    "AlarmList": ["HOT:a/b/c/t > tmax", 'SAID:a/b/c/s in ("x", "y")', "hot:1", "BAD:DEV(1)"],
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
    found = importing.convert(read_sources(tmp_path / name), "panic")
    results = found.rules
    assert [bool(result.rule) for result in results] == [True, True, False, False]
    assert "ops@example.org;tag=HOT" in found.as_yaml()
    (tmp_path / "rules.yaml").write_text(found.as_yaml())
    file = read_rules(tmp_path / "rules.yaml")
    assert not file.mistakes
    hot, said = (rule for _, rule in file.rules)
    assert (hot.formula.text, hot.priority, hot.on_delay) == ("a/b/c/t > 40", "high", 1)
    assert hot.off_delay == 1
    assert hot.message == "Too hot: 40 °C; act"
    assert said.formula.text == "a/b/c/s in ['x', 'y']"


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
    (result,) = importing.convert(read_sources(tmp_path / name), "achtung").rules
    assert (result.rule.formula.text, result.rule.on_delay) == ("a/b/c/d ^ 2", 4)


def test_variables_cannot_grow_a_formula_without_bound():
    (result,) = convert("panic", ("A", "v + " * 1000 + "1"), variables=["v:" + "v+" * 10**6])
    assert "more than 8192 characters" in result.notes[0]


def test_receivers_become_notify_lines_and_commands():
    properties = {
        "alarmlist": ["VC_1:1", "VC_2:1", "RF:1", "LOST:DEV(1)"],
        "alarmseverities": ["VC_2:DEBUG"],
        "alarmreceivers": [
            "VC_1:%TEAM, ACTION(alarm:command,a/b/c/Close),ACTION(reset:command,h:1/a/b/c/Open)",
            "VC_2:%OPS # until May",
            "RF:TG:-42,SNAP,%GONE,ACTION(alarm:system:beep&),ACTION(acknowledge:command,a/b/c/d)",
            "LOST:lost@example.org",
        ],
        "phonebook": ["%TEAM:%OPS,a+b@example.org", "%OPS:ops@example.org;SMS:+34 666"],
        "globalreceivers": ["*,!VC*:duty@example.org"],
        "mailmethod": ["smtp:relay:2525"],
        "fromaddress": ["al@example.org"],
        "reminder": ["600"],
        "alarmthreshold": ["1"],
    }
    found = importing.convert([Source(properties)], "panic")
    mail = "to=mailto://relay:2525?from=al@example.org&to="
    assert sorted(found.notify) == [
        "to=${SMS_GATEWAY}/+34666;tag=VC_1",
        f"{mail}a%2Bb@example.org;tag=VC_1;repeat=600s",
        f"{mail}duty@example.org;tag=RF;repeat=600s",
        f"{mail}ops@example.org;tag=VC_1,VC_2;repeat=600s",
        "to=tgram://${TELEGRAM_TOKEN}/-42;tag=RF",
    ]
    first, _, radio, _ = found.rules
    assert sum(parse_route(line).takes(first.rule) for line in found.notify) == 3
    assert (first.rule.on_command, first.rule.off_command) == (
        "a/b/c/Close",
        "tango://h:1/a/b/c/Open",
    )
    assert [note.partition(" is left out")[0] for note in radio.notes] == [
        *("the receiver SNAP", "the receiver %GONE"),
        *("ACTION(alarm:system:beep&)", "ACTION(acknowledge:command,a/b/c/d)"),
    ]


def test_actions_keep_their_arguments():
    actions = (
        "ACTION(alarm:command,a/b/c/Move,int(1),float(-2.5),'$ALARM: $DESCRIPTION')",
        "ACTION(alarm:attribute,a/b/c/heater,False)",
        "ACTION(recovered:attribute,a/b/c/position,int(0))",
        "ACTION(alarm:command,a/b/c/Log,'$NAME_$DATE')",
        "ACTION(alarm:command,a/b/c/Move,2*3)",
    )
    (result,) = convert(
        "panic",
        ("A", "1"),
        alarmreceivers=[f"A:{','.join(actions)}"],
        alarmdescriptions=["A:it's hot; act"],
        alarmthreshold=["1"],
    )
    assert [(each.verb, each.name, each.words) for each in result.rule.actions] == [
        ("call", "Move", ("1", "-2.5", "A: it's hot; act")),
        ("write", "position", ("0",)),
        ("write", "heater", ("False",)),
    ]
    assert not result.rule.protect_if_blind
    said = ("became a protection", "when the alarm returns", "out '$NAME_$DATE'", "out 2*3")
    assert all(part in note for part, note in zip(said, result.notes, strict=True))


HEADER = "TAG\tDEVICE\tDESCRIPTION\tSEVERITY\tRECEIVERS\tFORMULA\n"
EXPORT = HEADER + 'HOT\ta/l/1\t"Too" hot, $TAG\tERROR\t\ta/b/c/s == "x"\n'


@pytest.mark.parametrize(
    "text",
    [
        EXPORT,
        "\ufeffOur alarms\r\n\r\n# exported\r\n" + EXPORT.replace("\n", "\r\n") + "\t\t\r\n",
        HEADER.replace("\t", ",") + 'HOT,a/l/1,"""Too"" hot, $TAG",ERROR,,"a/b/c/s == ""x"""',
        HEADER.replace("\t", ";") + 'HOT;a/l/1;"""Too"" hot, $TAG";error;;"a/b/c/s == ""x"""',
    ],
)
def test_panics_export_is_read_as_written_and_as_saved_again(tmp_path, text):
    (path := tmp_path / "export.csv").write_text(text)
    ((rule, notes),) = (
        (r.rule, r.notes) for r in importing.convert(read_sources(path), "panic").rules
    )
    assert (rule.formula.text, rule.message) == ("a/b/c/s == 'x'", '"Too" hot, HOT')
    assert (rule.priority, rule.on_delay, notes) == ("highest", 0, [])


def test_a_row_with_too_many_cells_is_refused_by_its_line(tmp_path):
    (path := tmp_path / "export.csv").write_text("tag,formula\nA,max(a/b/c/d, 2) > 3\n")
    with pytest.raises(FileError, match="csv:2: has more cells"):
        read_sources(path)


def test_panics_export_is_a_mistake_as_a_rule_file(tmp_path):
    (path := tmp_path / "export.csv").write_text(HEADER + "HOT\ta/l/1\tHot\tERROR\t\t1\n")
    found = read_rules(path)
    assert "alarms import --from panic" in str(found.mistakes[0])
    assert found.is_misread


def test_the_corpus_export_imports_whole_and_trips_as_it_did(corpus):
    found = importing.convert(read_sources(corpus / "alarms/mkat_ALARM_rules.csv"), "panic")
    assert [(each.rule.priority, each.notes) for each in found.rules] == [("high", [])] * 5
    (route,) = map(parse_route, found.notify)
    assert all(route.takes(each.rule) for each in found.rules)
    reporting = "AGG_Wind_Speed_reporting"
    # For each input: its alarm, values that do not trip it, and values that do.
    cases = {
        "mean_wind_speed": ("ANC_Wind_Speed", [1.5, 11.1], [11.2, 1.4]),
        "gust_wind_speed": ("ANC_Wind_Gust", [1.5, 16.9], [17.0, 1.4]),
        "weather_connected": (reporting, [True], [False]),
        "wind_connected": (reporting, [True], [False]),
        "weather_state": (reporting, ["synced"], ["syncing", "SYNCED"]),
        "wind_state": (reporting, ["synced"], ["disconnected"]),
        "bms_imminent_power_failure": ("AGG_System_Power_Ok", [False], [True]),
        "bms_kapb_fire_active": ("AGG_System_Fire_Ok", [False], [True]),
    }
    rig = running(found.rules)
    for name, (_, quiet, _) in cases.items():
        rig.set(f"mkat/proxies/anc/{name}", quiet[0])
    for name, (tag, quiet, tripping) in cases.items():
        for value in tripping + quiet:
            rig.set(f"mkat/proxies/anc/{name}", value)
            assert rig.read("activeAlarms") == [tag] * (value in tripping)
            assert not rig.read("failedAlarms")
