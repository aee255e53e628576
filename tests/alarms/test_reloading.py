import pytest

from ska_elements.alarms.lifecycle import Actor
from ska_elements.alarms.rules.catalogue import Catalogue
from tests.alarms.rig import Rig

A, B, C = (f"tag={tag};formula=d/f/{tag.lower()}/x > 1" for tag in "ABC")


def reload(rig, *rules):
    catalogue = Catalogue()
    catalogue.configure(rules, None)
    done = rig.handler.reload(catalogue, Actor(host="desk"))
    rig.configuration["rules"] = rules
    return done


def test_only_what_differs_is_touched_and_a_restart_finds_the_same():
    rig = Rig(A, B + ";on_delay=10", C)
    rig.set("a", 5), rig.set("b", 5), rig.set("c", 0)
    rig.do("acknowledge", "A")
    rig.wait(6)
    new = "tag=D;formula=d/f/a/x > 2"
    done = reload(rig, A + ";message=Hot", B + ";on_delay=10", new)
    assert sorted(done) == ["added D", "changed A", "removed C"]
    assert (rig.state("A"), rig.state("D")) == ("ACKNOWLEDGED", "ALARM")
    assert "alarmC" not in rig.shown
    rig.wait(4)
    assert rig.state("B") == "ALARM", "its delay went on"
    assert rig.history["InputFailure"] == ["NORMAL"]
    entries = len(rig.journal.entries)
    rig.restart()
    assert rig.state("A") == "ACKNOWLEDGED"
    assert "configured" not in [entry.event for entry in rig.journal.entries[entries:]]


@pytest.mark.parametrize(
    "bad",
    [
        ["tag=B;formula=>"],
        [B, B],
        ["tag=B;formula=C", "tag=C;formula=B"],
        ["tag=B;formula=Nowhere"],
    ],
)
def test_a_mistake_changes_nothing(bad):
    rig = Rig(A)
    rig.set("a", 5)
    facts = dict(rig.journal.facts)
    with pytest.raises(ValueError, match="the rules stay as they were; Rules line"):
        reload(rig, *bad)
    assert rig.journal.facts == facts and rig.state() == "ALARM"
    assert reload(rig, A) == []


def test_an_operators_change_holds_until_its_rule_is_configured_otherwise():
    rig = Rig(A, B)
    rig.load(A + ";priority=high", new=False)
    rig.load(C)
    rig.remove("B")
    assert reload(rig, A, B) == []
    assert sorted(reload(rig, A + ";message=Hot", B)) == ["changed A"]
    assert "has undone the Modify" in rig.read("ruleNotices")[0]
    assert "alarmC" in rig.shown and "alarmB" not in rig.shown


def test_references_may_be_reversed_in_one_step():
    rig = Rig("tag=A;formula=B", B)
    rig.set("b", 0)
    assert reload(rig, "tag=B;formula=A", "tag=A;formula=d/f/b/x > 1") == ["changed A", "changed B"]
    rig.set("b", 5)
    assert (rig.state("A"), rig.state("B")) == ("ALARM", "ALARM")


def test_mending_the_rules_ends_their_failure():
    rig = Rig(A, "tag=B;formula=>")
    rig.set("a", 0)
    assert rig.state("InputFailure") == "ALARM"
    assert reload(rig, A, "tag=B;formula=d/f/a/x > 1") == ["added B"]
    assert rig.state("InputFailure") == "RETURNED_TO_NORMAL" and not rig.read("ruleErrors")
