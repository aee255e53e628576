"""An action hits what was seen, says what it did, and is not undone in silence."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.alarms import elettra, operations, wire
from ska_elements.model import ElementError
from tests.alarms.rig import Rig

A = "tag=A;formula=d/f/a/x > 10"
B = "tag=B;formula=d/f/b/x > 10"


def seen(rig, tag="A"):
    return f"{tag}@{rig.data(tag)['occurrence']}"


def pulse(rig, *values, name="a"):
    for value in values:
        rig.set(name, value)


@pytest.mark.parametrize("latch", [0, 1])
@pytest.mark.parametrize(
    "words",
    ["acknowledge", "shelve", "silence", "disable", "set_priority ACK", "set_priority SHELVED"],
)
def test_no_action_hides_a_rise_that_was_not_seen(words, latch):
    action, *rest = words.split()
    rig = Rig(f"{A};latch={latch}", B)
    pulse(rig, 20, 0)
    rig.set("b", 20)
    shown = seen(rig), seen(rig, "B")
    rig.restart()
    rig.set("a", 20)
    outcomes = rig.do(action, *shown, *rest, "user=op", "comment=mine")
    assert [outcome.result for outcome in outcomes] == ["unseen", "done"]
    assert (rig.state(), rig.read("alarmAudible")) == ("ALARM", True)
    refused = next(entry for entry in rig.journal.entries if entry.event == "refused")
    assert (refused.tag, refused.actor.comment) == ("A", "mine")
    assert rig.do(action, seen(rig), *rest)[0].result == "done"


@pytest.mark.parametrize("words", ["unshelve", "set_priority ACK"])
def test_unshelving_does_not_acknowledge_a_rise_that_was_not_seen(words):
    action, *rest = words.split()
    rig = Rig(A)
    rig.do("shelve", "A")
    shown = seen(rig)
    rig.set("a", 20)
    assert "not acknowledged" in rig.do(action, shown, *rest)[0].note
    assert rig.state() == "ALARM"


def test_a_return_is_no_new_occurrence_but_all_else_that_annunciates_is():
    rig = Rig(A, B)
    rig.set("a", 20)
    shown = [seen(rig)]
    rig.set("a", 0)
    assert rig.do("acknowledge", shown[0])[0].state == "NORMAL"
    rig.set("a", 20)
    shown.append(seen(rig))
    rig.do("shelve", "A", "duration=1s")
    rig.wait(1)
    shown.append(seen(rig))
    rig.remove("A")
    rig.restart()
    rig.load(A)
    rig.set("a", 20)
    assert len({*shown, seen(rig)}) == 4
    for name in "ab":
        failure = seen(rig, "InputFailure")
        rig.fail(name)
        rig.wait(2)
    assert rig.do("acknowledge", failure)[0].result == "unseen"
    with pytest.raises(ValueError, match="such as LnaHot@12"):
        rig.do("acknowledge", "A@x")


@pytest.mark.parametrize(
    "words", ["acknowledge", "unshelve", "enable", "set_priority ACK", "disable B"]
)
def test_an_action_that_changes_nothing_says_so_and_its_comment_is_kept(words):
    action, *rest = words.split()
    items = rest if action == "disable" else ["A", *rest]
    rig = Rig(A, f"{B};enabled=0")
    rig.set("a", 20)
    rig.do("acknowledge", "A", "user=first")
    count = len(rig.journal.entries)
    operations.complain(operations.read_request(items, "desk"), rig.do(action, *items))
    assert len(rig.journal.entries) == count
    items = [*items, "user=second", "comment=me too"]
    with pytest.raises(ElementError, match="nothing changed"):
        operations.complain(operations.read_request(items, "desk"), rig.do(action, *items))
    (entry,) = rig.journal.entries[count:]
    assert (entry.event, entry.actor) == ("no change", ("second", "desk", "me too"))
    assert rig.data()["handled_by"]["user"] == "first"


def test_the_comment_of_a_second_shelve_is_kept():
    rig = Rig(A)
    rig.do("shelve", "A")
    with pytest.raises(ElementError, match="already shelved"):
        rig.do("shelve", "A", "comment=me too")
    assert (rig.events()[-1], rig.journal.entries[-1].actor.comment) == ("refused", "me too")


def test_who_acknowledged_outlasts_other_actions_and_ends_with_the_acknowledgement():
    rig = Rig(A)
    rig.set("a", 20)
    rig.do("acknowledge", "A", "user=first")
    rig.load(f"{A};message=reworded;user=engineer", new=False)
    rig.do("silence", "A", "user=other")
    rig.do("enable", "A", "user=other")
    rig.restart()
    assert rig.data()["handled_by"]["user"] == "first"
    pulse(rig, 0, 20)
    assert rig.data()["handled_by"] is None


def test_a_blind_alarm_is_so_since_its_input_failed():
    rig = Rig(A)
    for _ in range(2):
        rig.set("a", 0)
        assert rig.data()["blind_since"] is None
        rig.wait(100)
        failed = rig.clock.time
        rig.fail("a")
        rig.wait(5)
        rig.fail("a", "another reason")
        rig.restart(down=50)
        assert rig.data()["since"] == failed
        rig.fail("a")
        assert json.loads(rig.read("standingAlarms")[-1])["since"] == failed


@given(st.text("\\u0141Ã©àŁ;\x85\xa0\u2019🔭"))
def test_any_text_gets_through_tango(text):
    assert wire.decoded(wire.encoded(text).encode("latin-1").decode("latin-1")) == text


def test_plain_latin_1_stays_as_it_is():
    assert wire.decoded(r"5 °C, café, \u03a9") == r"5 °C, café, \u03a9"


def test_a_rule_that_is_searched_for_and_sent_back_keeps_its_text():
    rig = Rig(wire.encoded_rule(f"{A};message=50 Ω, voilà").strip())
    (line,) = elettra.search(rig.engine, "A")
    rig.load(wire.escaped(line).replace("> 10", "> 20"), new=False)
    assert rig.data()["message"] == "50 Ω, voilà"


def notices(rig):
    return list(map(json.loads, rig.read("ruleNotices")))


def test_an_edit_that_undoes_an_operators_change_is_journalled_and_said():
    rig = Rig(A, B, "tag=C;formula=0")
    rig.load("tag=A;formula=d/f/a/x > 99;user=Łukasz", new=False)
    rig.remove("B")
    rig.load("tag=D;formula=1")
    rig.restart()
    assert notices(rig) == []
    rig.restart(rules=[f"{A};message=new", f"{B};message=new", "tag=D;formula=0"])
    modified, removed, loaded = notices(rig)
    assert modified.endswith("undone the Modify by Łukasz, which was tag=A;formula=d/f/a/x > 99")
    assert ("the Remove" in removed, "the Load" in loaded) == (True, True)
    assert rig.events() == ["modify", "configured", "overridden"]
    assert rig.events("C") == ["configured"]
    assert rig.health["notices"].reasons[0] == f"rule {modified}"
    rig.load("tag=A;formula=d/f/a/x > 99", new=False)
    assert notices(rig) == [removed, loaded]


GOOD = "rules:\n- tag: A\n  formula: d/f/a/x > 10\n  latch: true\n- tag: B\n  formula: A\n"
TABLE = "tag,formula,latch\nA,d/f/a/x > 10,true\nB,A,\n"


@pytest.mark.parametrize(
    ("suffix", "spoilt"),
    [
        ("yaml", None),
        ("yaml", ""),
        ("yaml", GOOD.replace("> 10", "> > 10")),
        ("yaml", GOOD.replace("formula: d", "formla: d")),
        ("yaml", GOOD.replace("tag: A", "tag: A A")),
        ("yaml", GOOD.replace("tag: A", "tag: B")),
        ("yaml", GOOD.replace("- tag: B", "  tag: B")),
        ("yaml", GOOD.replace("  latch", "latch")),
        ("yaml", GOOD.replace("d/f/a/x > 10", "B")),
        ("yaml", GOOD.replace("rules:", "rules: [")),
        ("csv", TABLE.replace("latch", "lacth")),
        ("csv", TABLE.replace("A,d", 'A,"d').replace("B,A", 'B,A"')),
    ],
)
def test_a_mistake_leaves_the_last_good_rules_in_force(tmp_path, suffix, spoilt):
    (path := tmp_path / f"rules.{suffix}").write_text(good := GOOD if suffix == "yaml" else TABLE)
    rig = Rig(rule_file=path)
    pulse(rig, 20, 0)
    rig.load("tag=B;formula=A;message=by hand", new=False)
    rules = sorted(elettra.search(rig.engine, "*"))
    path.unlink() if spoilt is None else path.write_text(spoilt)
    for _ in range(2):
        rig.restart()
        rig.set("a", 0)
        assert sorted(elettra.search(rig.engine, "*")) == rules
        assert (rig.state(), rig.state("InputFailure")) == ("ALARM", "ALARM")
        assert "stays in force" in notices(rig)[0]
    path.write_text(good)
    rig.restart()
    assert (notices(rig), sorted(elettra.search(rig.engine, "*"))) == ([], rules)


def test_other_edits_take_effect_beside_a_mistake():
    rig = Rig(A, B, "tag=C;formula=0")
    rig.restart(rules=[f"{A} >", f"{B};message=new"])
    assert sorted(rig.read("alarmList")) == ["A", "B", "InputFailure"]
    assert rig.data("B")["message"] == "new"


def test_the_times_when_the_handler_was_down_are_journalled():
    rig = Rig(A)
    began = rig.clock.time
    rig.wait(62)
    rig.restart(down=100)
    rig.wait(1)
    rig.handler.close()
    rig.restart(down=10)
    rig.wait(5)
    rig.clock.jump(30)
    own = [entry for entry in rig.journal.entries if not entry.tag]
    assert [entry.event[8:] for entry in own] == ["up", *["down", "up"] * 3]
    assert [entry.time - began for entry in own] == [0, 60, 162, 163, 173, 178, 208]


def test_an_alarm_that_awaits_an_input_is_blind_since_it_began_to():
    rig = Rig(A)
    rig.set("a", 0)
    rig.wait(100)
    began = rig.clock.time
    rig.load("tag=A;formula=d/f/b/x > 10", new=False)
    rig.wait(3)
    assert rig.data()["since"] == began
    rig.fail("b")
    assert rig.data()["since"] == began


def test_a_standing_alarm_does_not_go_with_its_rule_in_silence():
    rig = Rig(f"{A};latch=1", B)
    pulse(rig, 20, 0)
    rig.restart(rules=[A.replace("tag=A", "tag=Aa")])
    assert notices(rig) == ["A: it is no longer configured, so its alarm has gone while ALARM"]
