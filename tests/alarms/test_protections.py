"""Protections on a fake clock. Input `w` is the wind, and `s` is true while the dish is stowed."""

import json
from itertools import pairwise

import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from ska_elements.actions.language import parse_actions
from ska_elements.alarms import answers
from ska_elements.alarms.protections.attempt import attempt
from ska_elements.alarms.protections.protection import LONGEST_RETRY, RESUME_WAIT
from ska_elements.alarms.rules.catalogue import check_line
from ska_elements.alarms.rules.rule import load_string, parse_rule
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.model import AdminMode, ElementError, HealthState, State, Task
from tests.alarms.rig import Rig

BARE = "tag=A;formula=d/f/w/x > 15;protect=call d/f/s stow"
WIND = f"{BARE};safe_when=d/f/s/x;safe_within=20"


def calm(*rules):
    rig = Rig(*(rules or [WIND]))
    rig.set("w", 0)
    rig.set("s", False)
    return rig


def storm(*rules):
    rig = calm(*rules)
    rig.set("w", 20)
    return rig


def state(rig, tag="A"):
    rows = {row["tag"]: row for row in map(json.loads, rig.read("protections"))}
    assert rows[tag]["state"] == rig.data(tag)["protection"]["state"]
    return rows[tag]["state"]


def answer(rig, failure=""):
    last = rig.attempts[-1]
    end, last.end = last.end, None
    end(failure)


def keep_answering(rig, seconds, failure=""):
    for _ in range(round(seconds * 10)):
        if rig.attempts and rig.attempts[-1].end:
            answer(rig, failure)
        rig.wait(0.1)


def gaps(rig):
    return [round(b.at - a.at) for a, b in pairwise(rig.attempts)]


def health(rig, part="protections"):
    rig.handler.refresh()
    found = rig.health.get(part)
    return " | ".join(found.reasons) if found and found.state is not HealthState.OK else ""


def test_a_storm_from_start_to_end_is_journalled():
    rig = calm()
    assert (state(rig), rig.attempts) == ("ARMED", [])
    rig.set("w", 20)
    assert (state(rig), len(rig.attempts)) == ("ACTING", 1)
    answer(rig)
    assert state(rig) == "ACTING"
    rig.set("s", True)
    rig.wait(1000)
    assert (state(rig), len(rig.attempts)) == ("SAFE", 1)
    rig.set("s", False)
    assert (state(rig), len(rig.attempts)) == ("ACTING", 2)
    answer(rig, "refused")
    rig.set("s", True)
    rig.set("w", 0)
    rig.set("s", False)
    rig.wait(1000)
    assert (state(rig), len(rig.attempts), health(rig)) == ("ARMED", 2, "")
    assert [event.removeprefix("protection ") for event in rig.events()] == [
        *("rise", "triggered", "actions done", "confirmed", "lost", "actions failed"),
        *("confirmed", "return", "ended"),
    ]
    assert rig.events("ProtectionFailure") == []


def test_the_actions_leave_before_the_rise_is_published_or_journalled():
    rig, seen = calm(), []
    rig.attempt = lambda *_: seen.append((rig.state(), rig.events())) or (lambda: None)
    rig.set("w", 20)
    assert seen == [("NORMAL", [])]


def test_failures_back_off_and_raise_the_built_in_alarm_until_confirmed():
    rig = storm()
    keep_answering(rig, 19.5, "no link")
    assert (state(rig), rig.state("ProtectionFailure")) == ("ACTING", "NORMAL")
    assert "no link" in health(rig)
    keep_answering(rig, 20, "no link")
    assert gaps(rig)[1:] == [1, 2, 4, 8, 10, 10]
    assert (state(rig), rig.state("ProtectionFailure")) == ("FAILED", "ALARM")
    (rise,) = [each for each in rig.journal.entries if each.tag == "ProtectionFailure"]
    assert rise.detail == "A: not confirmed within 20 s: no link"

    rig.set("d/f/s/state", int(State.UNKNOWN))
    tried = len(rig.attempts)
    rig.set("d/f/s/state", int(State.ON))
    rig.wait(0.2)
    assert len(rig.attempts) == tried + 1
    rig.set("s", True)
    rig.wait(0)
    assert (state(rig), rig.state("ProtectionFailure")) == ("SAFE", "RETURNED_TO_NORMAL")
    assert health(rig) == ""


def test_an_instrument_that_accepts_is_given_time_and_one_that_hangs_is_not_sent_more():
    rig = storm()
    keep_answering(rig, 60)
    assert (gaps(rig), state(rig)) == ([5, 10, 20, 20], "FAILED")
    rig = storm()
    rig.wait(60)
    assert (len(rig.attempts), rig.state("ProtectionFailure")) == (1, "ALARM")


def test_a_second_failure_is_annunciated_again():
    rig = storm(WIND, WIND.replace("tag=A", "tag=B").replace("=20", "=30"))
    rig.wait(21)
    rig.do("acknowledge", "ProtectionFailure")
    rig.wait(10)
    assert rig.state("ProtectionFailure") == "ALARM"
    rig.remove("A")
    assert rig.state("ProtectionFailure") == "ALARM"
    rig.do("disable", "B")
    rig.wait(0)
    assert rig.state("ProtectionFailure") == "RETURNED_TO_NORMAL"


def test_something_that_keeps_unstowing_is_not_fought_at_full_speed():
    rig = storm()
    for _ in range(600):
        if rig.attempts[-1].end:
            answer(rig)
            rig.set("s", True)
            rig.set("s", False)
        rig.wait(0.1)
    assert gaps(rig)[2:] == [1, 2, 4, 8, 10, 10, 10, 10]


def test_short_gusts_do_not_hide_a_dish_that_never_stows():
    rig = calm()
    for _ in range(3):
        assert rig.events("ProtectionFailure") == []
        rig.set("w", 20)
        keep_answering(rig, 8, "refused")
        rig.set("w", 0)
        rig.wait(5)
    assert rig.events("ProtectionFailure") == ["rise", "return"]


@pytest.mark.parametrize("operation", ["acknowledge", "shelve", "silence"])
def test_an_operator_does_not_stop_it(operation):
    rig = storm()
    answer(rig)
    rig.set("s", True)
    rig.do(operation, "A")
    rig.set("s", False)
    assert len(rig.attempts) == 2
    answer(rig)
    rig.set("w", 0)
    rig.set("w", 20)
    assert len(rig.attempts) == 3


@pytest.mark.parametrize("cause", [20, None])
def test_suppression_does_not_stop_it_and_is_not_waited_for(cause):
    rig = calm(f"{WIND};suppress=B", "tag=B;formula=d/f/b/x > 1")
    if cause:
        rig.set("b", cause)
    rig.set("w", 20)
    assert (state(rig), len(rig.attempts)) == ("ACTING", 1)
    assert rig.state() == ("SUPPRESSED_BY_DESIGN" if cause else "ALARM")


@pytest.mark.parametrize("mode", [AdminMode.OFFLINE, AdminMode.MAINTENANCE])
def test_it_ends_only_when_the_condition_is_seen_to_be_gone(mode):
    rig = calm(f"{WIND};protect_if_blind=no;on_delay=3")
    rig.set("w", 20)
    rig.wait(3)
    rig.board.set_mode("d/f/w", mode)
    rig.wait(5)
    rig.board.set_mode("d/f/w", AdminMode.ONLINE)
    rig.wait(1)
    assert (state(rig), rig.state()) == ("ACTING", "NORMAL")
    rig.set("w", 0)
    assert state(rig) == "ARMED"


def test_disable_stops_it_visibly_also_after_a_restart():
    rig = storm()
    rig.do("disable", "A")
    assert rig.attempts[0].abandoned
    for _ in range(2):
        rig.wait(100)
        assert (state(rig), len(rig.attempts)) == ("DISABLED", 1)
        assert health(rig) == "protection A is disabled"
        rig.restart()
        rig.set("w", 20)
    rig.do("enable", "A")
    assert (state(rig), len(rig.attempts)) == ("ACTING", 2)
    assert rig.events().count("protection disabled") == 1


BLINDINGS = {
    "dead": lambda rig: rig.fail("w"),
    "offline": lambda rig: rig.board.set_mode("d/f/w", AdminMode.OFFLINE),
    "late": lambda rig: rig.board.set_doubts({"d/f/w/x": "it is 30 s behind"}),
}


@pytest.mark.parametrize("how", BLINDINGS)
@pytest.mark.parametrize(
    ("fields", "after"), [("", 1), ("on_delay=9", 9), ("protect_if_blind=0", 0)]
)
def test_a_blind_rule_triggers_it_unless_told_not_to(how, fields, after):
    rig = calm(f"{WIND};{fields}")
    rig.do("shelve", "A")
    began = rig.clock.time
    BLINDINGS[how](rig)
    rig.wait(10)
    assert [each.at - began for each in rig.attempts] == [after] * bool(after)


def test_inputs_that_are_starting_or_blink_do_not_trigger_it():
    rig = Rig(WIND)
    rig.board.begin_grace()
    rig.fail("w")
    rig.wait(30)
    assert rig.attempts == []
    rig.board.end_grace()
    rig.wait(1)
    assert "blind" in rig.data()["protection"]["cause"]
    answer(rig)
    for _ in range(10):
        rig.set("w", 0)
        rig.fail("w")
        rig.wait(0.5)
    assert (state(rig), len(rig.attempts)) == ("ARMED", 1)


def test_an_element_that_is_wholly_out_of_service_is_left_alone():
    rig = calm()
    for device in ("d/f/w", "d/f/s"):
        rig.board.set_mode(device, AdminMode.OFFLINE)
    rig.wait(100)
    assert (rig.attempts, health(rig)) == ([], "")
    rig.board.set_mode("d/f/s", AdminMode.ONLINE)
    rig.wait(1)
    assert len(rig.attempts) == 1


@pytest.mark.parametrize(
    ("wind", "stowed", "then", "sent"),
    [
        (20, True, "SAFE", 0),
        (20, False, "ACTING", 1),
        (0, False, "ARMED", 0),
        (None, False, "ACTING", 1),
    ],
)
def test_after_a_restart_it_goes_by_fresh_evidence(wind, stowed, then, sent):
    rig = storm()
    rig.set("s", True)
    rig.restart(down=3600)
    assert state(rig) == "ACTING"
    rig.set("s", stowed)
    if wind is None:
        rig.wait(RESUME_WAIT)
    else:
        rig.set("w", wind)
    assert (state(rig), len(rig.attempts) - 1) == (then, sent)


def test_restarts_neither_put_off_the_alarm_nor_repeat_it():
    rig = storm()
    for _ in range(4):
        rig.wait(7)
        rig.restart()
    assert (state(rig), rig.events("ProtectionFailure")) == ("FAILED", ["rise"])
    rig.restart(rules=["tag=A;formula=0"])
    assert rig.state("ProtectionFailure") == "RETURNED_TO_NORMAL"
    assert "protection" not in {kind for kind, _ in rig.journal.facts}


def test_a_disabled_handler_does_nothing_and_goes_on_afterwards():
    rig = storm()
    rig.handler.pause()
    rig.wait(100)
    assert (state(rig), len(rig.attempts), rig.attempts[0].abandoned) == ("PAUSED", 1, True)
    rig.handler.resume()
    assert (state(rig), len(rig.attempts)) == ("ACTING", 2)


def test_a_stale_or_blind_confirmation_is_none():
    rig = storm()
    rig.set("s", True)
    rig.board.set_doubts({"d/f/s/x": "it is 30 s behind"})
    assert state(rig) == "ACTING"
    rig = calm()
    rig.fail("s", "there is no such attribute")
    assert "safe_when is blind: d/f/s/x: there is no such attribute" in health(rig)


def test_without_safe_when_success_confirms():
    rig = Rig(BARE)
    rig.set("w", 20)
    answer(rig, "no link")
    rig.wait(1)
    assert state(rig) == "ACTING"
    answer(rig)
    rig.wait(100)
    assert (state(rig), len(rig.attempts)) == ("SAFE", 2)


def test_load_modify_and_remove():
    rig = Rig("tag=A;formula=d/f/w/x > 15")
    rig.set("w", 20)
    assert rig.read("alarmList") == ["InputFailure", "A"]
    rig.load(WIND, new=False)
    rig.set("s", False)
    assert (state(rig), rig.state("ProtectionFailure")) == ("ACTING", "NORMAL")
    rig.load(f"{WIND};message=Reworded", new=False)
    assert [each.abandoned for each in rig.attempts] == [False]
    rig.load(WIND.replace("stow", "park"), new=False)
    rig.set("s", False)
    assert [each.abandoned for each in rig.attempts] == [True, False]
    rig.restart()
    assert answers.rule_info(rig.engine, rig.engine.find("A"))["protect"] == "call d/f/s park"
    rig.remove("A")
    rig.wait(100)
    assert (rig.read("protections"), len(rig.attempts), rig.board.cells) == ([], 2, {})
    with pytest.raises(ElementError, match="ProtectionFailure is built in"):
        rig.remove("ProtectionFailure")


def test_a_target_is_inspected_as_soon_as_it_answers_and_until_it_is_sound():
    rig = Rig(f"{WIND};on_command=d/f/s/Honk")
    rig.faults = {"stow": "no stow", "Honk": "no Honk"}
    rig.wait(5)
    assert health(rig, "targets") == ""
    rig.set("d/f/s/state", int(State.ON))
    rig.wait(0)
    assert health(rig, "targets") == "a rule cannot act: A: no Honk | a rule cannot act: A: no stow"
    rig.faults = {}
    rig.wait(2)
    assert health(rig, "targets") == ""
    rig.fail("d/f/s/state")
    assert health(rig, "targets") == "a rule cannot act: A: d/f/s/state: it is not running"


TWO = "call a/b/c mode 'x; y'", "write a/b/d limit 3"
SAFE = "a/b/c/mode == stow"
FILES = {
    "list.yaml": f"- tag: A\n  formula: a/b/w/x\n  safe_when: {SAFE}\n  safe_within: 1.5\n"
    f"  protect:\n  - {TWO[0]}\n  - {TWO[1]}\n",
    "block.yaml": f"A:\n  formula: a/b/w/x\n  Safe when: {SAFE}\n  safe-within: 1500ms\n"
    f"  protect: |\n    {TWO[0]}\n    {TWO[1]}\n",
    "sheet.csv": "Tag;Formula;Protect;Safe when;Safe within\n"
    f'A;a/b/w/x;"{TWO[0]}\n{TWO[1]}";{SAFE};1,5\n',
    "load.txt": f"tag=A;formula=a/b/w/x;protect={TWO[0].replace(';', ';;')};protect={TWO[1]};"
    f"safe_when={SAFE};safe_within=1.5",
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_carries_the_fields(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    file = read_rules(tmp_path / name)
    assert file.mistakes == []
    ((_, read),) = file.rules
    for each in (read, parse_rule(read.text), parse_rule(load_string(read, True))):
        assert tuple(action.line for action in each.protect) == TWO
        assert (each.safe_when.text, each.safe_within) == (SAFE, 1.5)
    assert check_line(read.text)[1:] == ["a/b/w", "a/b/c", "a/b/d"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ("protect=a/b/c/stow", "is not of the form call"),
        ("protect=call a/b/c slew {az}", "has no value here"),
        ("protect=wait a/b/c/x within 3s", "needs a call or a write"),
        ("safe_when=a/b/c/x", "confirms the actions of protect"),
        ("protect=call a/b/c stow;safe_when=true", "reads no attribute"),
        ("protect=call a/b/c stow;safe_within=0", "safe_within"),
        ("protect=call a/b/c stow;protect_if_blind=maybe", "protect_if_blind"),
        ("on_command=call a/b/c stow then call a/b/d stow", "one call or write"),
        ("on_command=call a/b/* stow", "one device"),
    ],
)
def test_mistakes_are_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        check_line(f"tag=A;formula=a/b/w/x;{fields}")


class Dishes:
    """`d/f/dead` fails, and people are working on `d/f/busy`."""

    def __init__(self):
        self.calls = []

    def find(self, pattern):
        return {"d/f/*": ["d/f/busy", "d/f/dead", "d/f/good"], "d/f/b*": ["d/f/busy"]}[pattern]

    def admin_mode(self, device):
        return AdminMode.MAINTENANCE if device == "d/f/busy" else AdminMode.ONLINE

    def call(self, task, device, name, words):
        self.calls.append(f"{device[4:]} {name}")
        if device == "d/f/dead":
            raise ElementError("Failed", "no link")

    def in_parallel(self, task, jobs):
        failures = {}
        for name, job in jobs.items():
            try:
                job()
            except ElementError as error:
                failures[name] = error
        return failures


@pytest.mark.parametrize(
    ("text", "calls", "cause"),
    [
        ("call d/f/dead a; call d/f/good a; call d/f/dead b", ["dead a", "good a"], "no link"),
        ("call d/f/dead a; wait d/f/dead/x within 1s; call d/f/good a", ["dead a"], "no link"),
        ("call d/f/* a; call d/f/* b", ["dead a", "good a", "good b"], "^d/f/dead: no link$"),
        ("call d/f/busy a", [], "a is not sent while it is MAINTENANCE"),
        ("call d/f/b* a", [], "no device in service matches"),
    ],
)
def test_a_device_that_fails_does_not_leave_the_others_unprotected(text, calls, cause):
    dishes = Dishes()
    with pytest.raises(ElementError, match=cause):
        attempt(Task("A", 0), dishes, parse_actions(text), {})
    assert dishes.calls == calls


@seed(16)
class Night(RuleBasedStateMachine):
    """Whatever happens, a dish in high wind is stowed, being stowed, or disabled."""

    def __init__(self):
        super().__init__()
        self.rig = calm()
        self.wind, self.stowed, self.disabled = 0, False, False
        self.unsafe_since = self.last_ended = None

    def open_attempts(self):
        return [each for each in self.rig.attempts if each.end and not each.abandoned]

    def tell(self, name, value):
        self.rig.fail(name) if value is None else self.rig.set(name, value)

    @rule(wind=st.sampled_from([0, 20, None]))
    def blow(self, wind):
        self.wind = wind
        self.tell("w", wind)

    @rule(stowed=st.sampled_from([True, False, None]))
    def move(self, stowed):
        self.stowed = stowed
        self.tell("s", stowed)

    @rule(seconds=st.sampled_from([0.1, 1, 6, 21]))
    def wait(self, seconds):
        sent = len(self.rig.attempts)
        self.rig.wait(seconds)
        if self.wind == 0 or self.disabled:
            assert len(self.rig.attempts) == sent

    @precondition(open_attempts)
    @rule(failure=st.sampled_from(["", "refused"]))
    def end(self, failure):
        answer(self.rig, failure)
        self.last_ended = self.rig.clock.time

    @rule(name=st.sampled_from(["acknowledge", "shelve", "silence", "disable", "enable"]))
    def operate(self, name):
        try:
            self.rig.do(name, "A")
        except ElementError:
            return
        self.disabled = {"disable": True, "enable": False}.get(name, self.disabled)

    @rule()
    def restart(self):
        for each in self.rig.attempts:
            each.abandoned = True
        self.rig.restart()
        self.tell("w", self.wind)
        self.tell("s", self.stowed)
        self.unsafe_since = None

    @invariant()
    def holds(self):
        rig, now = self.rig, self.rig.clock.time
        rig.wait(0)
        found = state(rig)
        assert len(self.open_attempts()) <= 1
        assert (found == "DISABLED") == self.disabled
        assert found != "SAFE" or self.stowed
        assert (rig.state("ProtectionFailure") == "ALARM") == (found == "FAILED")
        if not self.disabled and self.wind is not None:
            assert (found == "ARMED") == (self.wind == 0)
        if self.disabled or self.wind != 20 or self.stowed:
            self.unsafe_since = None
            return
        self.unsafe_since = self.unsafe_since or now
        assert found == "FAILED" or (found == "ACTING" and now - self.unsafe_since <= 20.001)
        if not self.open_attempts():
            assert now - self.last_ended <= max(20, LONGEST_RETRY) + 0.001


TestNight = Night.TestCase
TestNight.settings = settings(max_examples=40, stateful_step_count=40, deadline=None)
