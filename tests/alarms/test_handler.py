import json

import numpy as np
import pytest

from ska_elements.alarms.alarm import Alarm
from ska_elements.formula.values import ALARM_LABELS
from ska_elements.model import AdminMode, ElementError, HealthState, Quality
from tests.alarms.rig import Rig

A = "tag=A;formula=d/f/a/x > 10"
B = "tag=B;formula=d/f/b/x > 10"


def test_acknowledging_a_normal_alarm_does_not_swallow_the_next_trip():
    rig = Rig(A)
    rig.set("a", 0)
    rig.do("acknowledge", "A")
    for value in (20, 0, 20):
        rig.set("a", value)
    assert rig.history["A"] == ["NORMAL", "ALARM", "RETURNED_TO_NORMAL", "ALARM"]
    assert rig.events() == ["rise", "return", "rise"]


def test_modify_keeps_a_latch():
    rig = Rig(f"{A};latch=1")
    rig.set("a", 20)
    rig.set("a", 0)
    rig.load("tag=a;formula=d/f/a/x > 10;latch=1;message=reworded", new=False)
    assert (rig.state(), rig.data()["message"]) == ("ALARM", "reworded")
    rig.do("acknowledge", "A")
    assert rig.state() == "NORMAL"


def test_an_alarm_disabled_in_its_delay_stays_quiet_and_fires_when_enabled():
    rig = Rig(f"{A};on_delay=5;on_command=d/f/a/Stop")
    rig.set("a", 20)
    rig.wait(2)
    rig.do("disable", "A")
    rig.wait(10)
    assert (rig.state(), rig.commands) == ("OUT_OF_SERVICE", [])
    rig.do("enable", "A")
    assert (rig.state(), len(rig.commands)) == ("ALARM", 1)


def test_acknowledging_a_disconnection_leaves_the_alarm_behind_it():
    rig = Rig(A, B)
    rig.set("a", 20)
    rig.set("b", 0)
    rig.fail("a")
    rig.wait(1)
    rig.do("acknowledge", "InputFailure")
    assert (rig.state(), rig.state("InputFailure")) == ("ALARM", "ACKNOWLEDGED")

    rig.restart()
    rig.fail("a")
    rig.wait(5)
    assert rig.state("InputFailure") == "ACKNOWLEDGED"
    rig.fail("b")
    rig.wait(1)
    assert rig.state("InputFailure") == "ALARM"
    assert not rig.read("alarmNormal")
    assert rig.read("failedAlarms") == [
        "A: d/f/a/x: it is not running",
        "B: d/f/b/x: it is not running",
    ]


def test_the_journal_calls_an_input_restored_only_when_it_is():
    rig = Rig(A)
    rig.fail("a")
    rig.board.await_mode("d/f/a")
    rig.board.cells["d/f/a/x"].notify()
    rig.engine.settle()
    rig.board.set_mode("d/f/a", None)
    rig.set("a", 0)
    assert rig.events() == ["input failed", "input restored"]


def test_a_value_that_breaks_one_rule_stops_no_other():
    rig = Rig("tag=B;formula=d/f/a/x[0] > 1", "tag=A;formula=not d/f/a/x.exception")
    rig.set("a", np.array(5))
    assert (rig.state(), rig.quality("B")) == ("ALARM", "WARNING")


def test_or_is_true_with_one_side_unavailable_and_says_so():
    rig = Rig("tag=A;formula=d/f/a/x or d/f/b/x")
    rig.fail("b")
    rig.set("a", True)
    assert (rig.state(), rig.data()["failure"]) == ("ALARM", "d/f/b/x: it is not running")
    rig.set("a", False)
    assert rig.state() == "ALARM"


def test_the_summary_of_inputs_shows_a_second_failure_of_one_alarm():
    rig = Rig(f"{A} or d/f/b/x > 10")
    rig.fail("a", "dead")
    rig.set("b", 0)
    assert rig.read("eventSummary")[1].endswith("exception=")
    rig.fail("b", "gone")
    assert rig.read("eventSummary")[1].endswith("exception=d/f/b/x: gone")


def test_a_rule_that_tests_for_failure_is_not_itself_failed():
    rig = Rig("tag=A;formula=d/f/a/x.exception")
    rig.fail("a")
    rig.wait(5)
    assert (rig.state(), rig.state("InputFailure")) == ("ALARM", "NORMAL")


def test_a_clear_formula_decides_the_return():
    rig = Rig(f"{A};clear=d/f/b/x")
    rig.set("b", False)
    rig.set("a", 20)
    rig.set("a", 0)
    rig.fail("b")
    assert rig.state() == "ALARM"
    rig.set("b", True)
    assert rig.state() == "RETURNED_TO_NORMAL"


@pytest.mark.parametrize(("operator", "state"), [("or", "ALARM"), ("and", "OUT_OF_SERVICE")])
def test_a_rule_on_several_devices_works_while_it_can_do_without_one(operator, state):
    rig = Rig(f"tag=A;formula=d/f/a/x {operator} d/f/b/x")
    rig.set("a", False)
    rig.set("b", True)
    rig.board.set_mode("d/f/b", AdminMode.MAINTENANCE)
    rig.fail("b")
    rig.set("a", True)
    assert (rig.state(), rig.read("failedAlarms")) == (state, [])


def test_a_consequence_is_never_annunciated_before_its_cause_hides_it():
    rig = Rig(f"{A};suppress=Middle", "tag=Middle;formula=Lost", "tag=Lost;formula=d/f/a/x > 5")
    rig.set("a", 0)
    rig.set("a", 20)
    rig.do("shelve", "Lost", "Middle")
    rig.set("a", 0)
    assert rig.history["A"] == ["NORMAL", "SUPPRESSED_BY_DESIGN", "NORMAL"]


def test_a_suppression_that_fails_hides_nothing():
    rig = Rig(f"{A};suppress=d/f/s/x")
    rig.set("a", 20)
    assert (rig.state(), rig.quality()) == ("NORMAL", "WARNING")
    rig.set("s", True)
    rig.fail("s")
    assert rig.history["A"] == ["NORMAL", "SUPPRESSED_BY_DESIGN", "ALARM"]


def test_a_disabled_cause_hides_no_consequence():
    rig = Rig(A, f"{B};suppress=A")
    rig.set("a", 20)
    rig.set("b", 20)
    rig.do("disable", "A")
    assert rig.state("B") == "ALARM"
    rig.fail("a")
    assert rig.data("B")["failure"] == ""
    rig.do("enable", "A")
    assert rig.state("B") == "SUPPRESSED_BY_DESIGN"


def test_a_cause_that_is_shelved_and_blind_hides_no_consequence():
    rig = Rig(A, f"{B};suppress=A")
    rig.set("a", 20)
    rig.set("b", 20)
    rig.do("shelve", "A")
    assert rig.state("B") == "SUPPRESSED_BY_DESIGN"
    rig.fail("a")
    rig.wait(2)
    assert (rig.state("B"), rig.state("InputFailure")) == ("ALARM", "ALARM")


def test_a_rule_sees_the_end_of_an_input_failure_that_was_its_own():
    rig = Rig(f"{A} and not InputFailure")
    rig.fail("a")
    rig.wait(2)
    assert rig.state("InputFailure") == "ALARM"
    rig.set("a", 20)
    assert rig.state() == "ALARM"


def test_a_fault_in_one_alarm_does_not_stand_before_the_others(monkeypatch):
    rig, evaluate = Rig(A, B), Alarm.evaluate
    monkeypatch.setattr(Alarm, "evaluate", lambda it: 1 / 0 if it.key == "a" else evaluate(it))
    with pytest.raises(ZeroDivisionError):
        rig.set("a", 20)
    rig.set("b", 20)
    assert rig.state("B") == "ALARM"


def test_blindness_passes_to_the_alarms_that_refer_to_one_and_ends():
    rig = Rig("tag=A;formula=d/f/a/x > (5 if A else 10)", "tag=B;formula=A.state == ACKED")
    rig.fail("a")
    assert (rig.quality(), rig.quality("B")) == ("WARNING", "WARNING")
    rig.set("a", 7)
    assert (rig.state(), rig.quality(), rig.quality("B")) == ("NORMAL", "VALID", "VALID")
    rig.set("a", 11)
    rig.set("a", 7)
    rig.do("acknowledge", "A")
    assert rig.state("B") == "ALARM"
    rig.remove("A")
    assert (rig.state("B"), rig.data("B")["failure"][-26:]) == (
        "ALARM",
        "there is no alarm called a",
    )


def test_bad_rules_are_left_out_and_named():
    rig = Rig("tag=X;formula=Y", "tag=Y;formula=X", "nonsense", A, "tag=a;formula=1")
    assert rig.read("alarmList") == ["InputFailure", "A"]
    assert len(rig.read("ruleErrors")) == 3
    assert rig.health["rules"].state is HealthState.DEGRADED
    rig.load("tag=C;formula=A")
    for text, new, cause in [
        ("tag=A;formula=C", False, "refer to each other"),
        ("tag=D;formula=Cc", True, "no alarm called cc"),
        ("tag=InputFailure;formula=0", False, "built in"),
    ]:
        with pytest.raises(ElementError, match=cause):
            rig.load(text, new)


def test_first_out_goes_by_the_sources_clocks_and_holds_until_the_group_is_quiet():
    rig = Rig(f"{A};group=vac;on_delay=1", f"{B};group=vac|rf")
    rig.set("b", 20, at=100.002)
    rig.set("a", 20, at=100.001)
    assert rig.read("firstOut") == ["rf: B", "vac: B"]
    rig.wait(1)
    rows = {row["tag"]: row for row in map(json.loads, rig.read("standingAlarms"))}
    assert (rows["A"]["first_out"], rows["B"]["first_out"]) == (["vac"], ["rf"])
    rig.do("acknowledge", "A", "B")
    rig.set("a", 0)
    rig.restart()
    assert rig.read("firstOut") == ["rf: B", "vac: A"]
    rig.set("b", 0)
    assert rig.read("firstOut") == []


def test_shelving_checks_the_whole_list_first():
    rig = Rig(f"{A};shlvd_time=10", f"{B};shlvd_time=0")
    for items in (("A", "B"), ("A", "duration=11"), ("A", "duration=0"), ("A", "C")):
        with pytest.raises(ElementError):
            rig.do("shelve", *items)
    with pytest.raises(ValueError, match="did you mean comment"):
        rig.do("shelve", "A", "coment=x")
    assert rig.state() == "NORMAL"
    rig.set("a", 20)
    rig.do("shelve", "A", "duration=90s", "user=op", "comment=a=b")
    assert rig.journal.entries[-1].actor == ("op", "desk", "a=b")
    rig.wait(90)
    assert (rig.state(), rig.events()[-1]) == ("ALARM", "shelf expired")


def test_the_guidelines_priorities():
    rig = Rig(A)
    rig.set("a", 20)
    for priority in ("ACK", "NEW", "SHELVED", "NEW", "SHELVED", "ACK"):
        rig.do("set_priority", "A", priority)
        assert rig.data()["alarm_priority"] == priority
    with pytest.raises(ElementError, match="while its condition is present"):
        rig.do("set_priority", "A", "NONE")
    rig.do("set_priority", "A", "NEW")
    rig.set("a", 0)
    rig.do("set_priority", "A", "NONE")
    assert rig.state() == "NORMAL"


def test_changes_at_run_time_hold_until_the_configuration_of_that_rule_changes():
    rig = Rig(A, B)
    rig.load(f"{A};message=by hand", new=False)
    rig.remove("B")
    rig.load("tag=C;formula=1")
    rig.restart()
    assert rig.read("alarmList") == ["InputFailure", "A", "C"]
    assert rig.data()["message"] == "by hand"
    rig.restart(rules=[f"{A};message=configured", f"{B};enabled=0"])
    assert (rig.data()["message"], rig.state("B")) == ("configured", "OUT_OF_SERVICE")
    rig.do("enable", "B")
    rig.restart()
    assert rig.state("B") == "NORMAL"


def test_a_slip_in_the_configuration_does_not_cost_an_acknowledgement():
    rig = Rig(A)
    rig.set("a", 20)
    rig.do("acknowledge", "A")
    rig.restart(rules=[f"{A} >"])
    rig.restart(rules=[A])
    assert rig.state() == "ACKNOWLEDGED"
    rig.restart(rules=[])
    rig.restart(rules=[A])
    assert rig.state() == "NORMAL"


def test_commands_are_not_repeated_by_a_restart_or_sent_without_evidence():
    rig = Rig(f"{A};on_command=d/f/v/Close;off_command=d/f/v/Open")
    rig.set("a", 20)
    rig.restart()
    rig.set("a", 20)
    rig.board.set_mode("d/f/a", AdminMode.OFFLINE)
    assert [name for name, _ in rig.commands] == ["d/f/v/Close"]
    rig.set("a", 0)
    rig.board.set_mode("d/f/a", AdminMode.ONLINE)
    assert [name for name, _ in rig.commands] == ["d/f/v/Close", "d/f/v/Open"]


def test_annunciations_are_logged_together_and_not_again_after_a_restart(caplog):
    caplog.set_level("INFO", "rig")
    rig = Rig(A, B)
    rig.set("a", 20)
    rig.set("b", 20)
    rig.wait(1)
    rig.restart()
    rig.wait(1)
    assert caplog.messages == ["annunciated: A, B"]


def test_a_flood_rebuilds_the_lists_once():
    rig = Rig(*(f"tag=A{n};formula=d/f/a/x{n} > 10" for n in range(300)))
    rig.wait(1)
    rig.published.clear()
    for number in range(300):
        rig.set(f"d/f/a/x{number}", 20)
        rig.wait(0.001)
    assert not rig.published
    rig.wait(2)
    assert len(rig.published["alarmUnacknowledged"]) == 300


def test_an_escalation_is_shown_ahead_of_the_childs_alarm_and_that_misses_no_state():
    rig = Rig("tag=A;formula=el/alarm/1/alarmT.alarm", children=["el/alarm/1"])
    rig.set("el/alarm/1/alarmlist", ["T"])
    rig.set("el/alarm/1/alarmt", 0, labels=ALARM_LABELS)
    rig.history.clear()
    for state in (1, 0, 1):
        rig.set("el/alarm/1/alarmt", state, labels=ALARM_LABELS)
    assert list(rig.history.items()) == [
        ("A", ["ALARM", "RETURNED_TO_NORMAL", "ALARM"]),
        ("El_alarm_1_T", ["ALARM", "NORMAL", "ALARM"]),
    ]


def test_a_childs_alarm_is_suppressed_by_design_until_a_rule_escalates_it():
    rig = Rig(children=["el/alarm/1"])
    rig.set("el/alarm/1/alarmlist", [f"T{number}" for number in range(50)])
    rig.wait(0)
    assert len(rig.read("suppressedAlarms")) == 50
    rig.set("el/alarm/1/alarmt7", 1, quality=Quality.ALARM, labels=ALARM_LABELS)
    assert rig.state("El_alarm_1_T7") == "SUPPRESSED_BY_DESIGN"
    rig.load("tag=A;formula=el/alarm/1/alarmT7.alarm")
    rig.handler.refresh()
    assert (rig.state(), rig.state("El_alarm_1_T7")) == ("ALARM", "ALARM")
    rig.set("el/alarm/1/alarmlist", ["T7"])
    assert [json.loads(row)["escalated"] for row in rig.read("elementAlarms")] == [True]
