import contextlib
import json
import queue
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.alarms.lifecycle import Actor, AlarmState
from ska_elements.alarms.notifications import sender as sending
from ska_elements.alarms.notifications.address import Address
from ska_elements.alarms.notifications.message import Message, Origin
from ska_elements.alarms.notifications.notifier import NotifySettings
from ska_elements.alarms.notifications.sender import ThreadSender, check_heartbeat, check_route
from ska_elements.model import ElementError, HealthState
from tests.alarms.rig import Rig
from tests.harness import PATIENCE, free_port
from tests.mail import Mailbox, text_of

HOT = "tag=A;formula=d/f/a/x > 5;priority=high;group=rx;message=It is hot;response=Open a window"
DESK, BOSS = "to=json://desk", "to=json://boss;after=15min;repeat=30min"


class Site(Rig):
    """A handler whose deliveries take no time, and fail while `failure` is set."""

    def __init__(self, *lines, rules=(HOT,), **settings):
        self.sent, self.failure = [], ""
        super().__init__(*rules, notify=self.settings(*lines, **settings))
        self.set("a", 0)

    def settings(self, *lines, **settings):
        return NotifySettings(self, lines, Origin("el/alarm/1", "http://console/"), **settings)

    def verify(self, address, done):
        done("")

    def send(self, address, message, done):
        if not self.failure:
            self.sent.append((address.written.removeprefix("json://"), message))
        done(self.failure)

    ping = send

    def heard(self, who="desk", wait=5):
        """The titles of the messages since the last call."""
        self.wait(wait)
        new = [message for to, message in self.sent if to == who]
        self.sent = [each for each in self.sent if each[0] != who]
        self.body = new[-1].body if new else ""
        return [each.title.removeprefix("[el/alarm/1] ").partition(" (")[0] for each in new]


def test_a_row_says_what_tripped_it_and_who_was_called_to_this_occurrence():
    site = Site(DESK, BOSS)
    site.set("a", 7.5)
    site.set("a", 9)
    assert (site.data()["tripped_by"], site.data()["notified"]) == ({"d/f/a/x": 7.5}, {})
    site.wait(1000)
    assert len(json.loads(site.read("standingAlarms")[0])["notified"]) == 2
    site.do("acknowledge", "A")
    site.set("a", 0)
    site.set("a", 6)
    site.wait(5)  # The boss hears that the first is over, and nothing yet of the second.
    assert site.data()["tripped_by"] == {"d/f/a/x": 6}
    assert ["desk" in route for route in site.data()["notified"]] == [True]


def test_those_who_were_told_hear_of_the_acknowledgement_and_the_return():
    site = Site(DESK, BOSS)
    site.set("a", 7.5)
    assert site.heard() == ["ALARM A"]
    assert site.body.splitlines() == [
        "A (high): It is hot",
        "2027-01-15 08:00:00 UTC ALARM",
        "  d/f/a/x = 7.5",
        "Response: Open a window",
        "Console: http://console/#page=alarms&show=all&find=A",
    ]
    site.do("acknowledge", "A", "user=night shift", "comment=on\nmy way")
    assert site.heard() == ["ACKNOWLEDGED A"]
    assert "ACKNOWLEDGED by night shift: on my way" in site.body
    site.set("a", 1)
    assert site.heard() == ["RETURNED A"]
    assert site.heard("boss", 7200) == site.heard() == []
    assert site.events().count("notified") == 3
    assert not [key for kind, key in site.journal.facts if kind == "notification"]


def test_an_escalation_waits_repeats_and_outlasts_a_restart():
    site = Site(BOSS)
    site.set("a", 9)
    assert site.heard("boss", 600) == []
    site.restart(down=60)
    site.set("a", 9)
    assert site.heard("boss", 235) == []
    assert site.heard("boss", 10) == ["UNACKNOWLEDGED A"]
    assert site.heard("boss", 3600) == ["REMINDER A"] * 2
    site.do("acknowledge", "A")
    assert site.heard("boss", 7200) == ["ACKNOWLEDGED A"]


def test_chatter_does_not_put_an_escalation_off():
    site = Site(BOSS)
    for _ in range(91):
        site.set("a", 9)
        site.wait(5)
        site.set("a", 0)
        site.wait(5)
    assert "08:15:00 UTC UNACKNOWLEDGED" in site.sent[0][1].body


@pytest.mark.parametrize(
    ("fields", "is_sent"),
    [
        ("priority=high", True),
        ("priority=medium", True),
        ("priority=highest", False),
        ("group=RX,tx", True),
        ("group=tx", False),
        ("tag=b*, a", True),
        ("tag=B*", False),
    ],
)
def test_a_line_chooses_its_alarms(fields, is_sent):
    site = Site(f"{DESK};{fields}")
    site.set("a", 9)
    assert bool(site.heard()) is is_sent


def test_a_blind_alarm_is_told_with_its_reason():
    site = Site(DESK)
    site.fail("a", "the gauge is dead")
    assert site.heard() == ["ALARM InputFailure"]
    assert "the gauge is dead" in site.body


@pytest.mark.parametrize(
    ("action", "kind"), [("shelve", "SHELVED"), ("disable", "OUT_OF_SERVICE"), ("", "REMOVED")]
)
def test_an_alarm_that_is_put_away_is_told_once(action, kind):
    site = Site(f"{DESK};repeat=1min")
    site.set("a", 9)
    site.heard()
    site.do(action, "A") if action else site.remove("A")
    assert site.heard(wait=600) == [f"{kind} A"]


def test_a_flood_becomes_a_digest_with_the_most_urgent_first():
    rules = [f"tag=F{n};formula=d/f/a/x > 5;priority=low" for n in range(200)]
    site = Site(DESK, rules=(*rules, HOT))
    site.set("a", 9)
    assert site.heard() == ["201 alarms, first ALARM A"]
    assert "and 151 more" in site.body


def test_a_trickle_is_paced_and_nothing_is_left_out():
    site = Site(DESK, rules=[f"tag=F{n};formula=d/f/a/x > {n}" for n in range(40)])
    for n in range(40):
        site.set("a", n + 1)
        site.wait(3)
    site.wait(60)
    assert len(site.sent) <= 9
    assert all(any(f"F{n} (" in message.body for _, message in site.sent) for n in range(40))


def test_news_outlasts_a_dead_server_and_a_kill_and_degrades_health():
    site = Site(DESK)
    site.failure = "connection refused"
    for value in (9, 0) * 50:
        site.set("a", value)
        site.wait(30)
    assert site.health["notifications"].state is HealthState.DEGRADED
    [route] = map(json.loads, site.read("notificationRoutes"))
    assert route == {"to": "json://desk", "waiting": 1, "failure": "connection refused"}
    site.restart()
    site.set("a", 0)
    site.wait(10)
    site.failure = ""
    assert site.heard() == ["ALARM, now RETURNED A"]
    assert "(92 more changes are in the journal)" in site.body
    assert site.health["notifications"].state is HealthState.OK


def test_a_mute_shows_expires_and_then_sends_what_is_still_unacknowledged():
    site = Site(DESK, rules=(HOT, "tag=B;formula=d/f/a/x > 5"))
    site.handler.notifier.mute(3600, Actor("day shift"))
    site.set("a", 9)
    site.do("acknowledge", "B")
    site.restart(down=1000)
    site.set("a", 9)
    assert site.heard(wait=2590) == []
    assert "muted until 2027-01-15 09:00:00 UTC" in str(site.health["notifications"])
    assert site.heard(wait=20) == ["ALARM A"]
    assert site.read("mutedUntil") == 0
    assert [event for event in site.events("") if "mute" in event] == ["mute", "unmute"]
    for seconds in (0, 8 * 86400):
        with pytest.raises(ValueError, match="at most 7 days"):
            site.handler.notifier.mute(seconds, Actor())


def test_a_new_line_hears_of_what_is_unacknowledged_and_a_bad_one_stops_no_other():
    site = Site()
    site.set("a", 9)
    site.restart(notify=site.settings("to=json://x;prority=high", DESK))
    assert site.heard() == ["ALARM A"]
    assert 'line 1 has no field "prority"' in str(site.health["notifications"])
    outcomes = [(label, failure.result(0)) for label, failure in site.handler.notifier.test()]
    assert [bool(failure) for _, failure in outcomes] == [False, True]


def test_news_for_a_line_that_has_gone_is_journalled():
    site = Site(DESK)
    site.failure = "refused"
    site.set("a", 9)
    site.restart(notify=site.settings())
    assert "notification dropped" in site.events("")


def test_the_heartbeat_beats_only_while_alarms_are_evaluated():
    evaluating = [True]
    site = Site(heartbeat="json://watch", is_evaluating=lambda: evaluating[0])
    assert len(site.heard("watch", 150)) == 3
    evaluating[0] = False
    assert site.heard("watch", 600) == []
    evaluating[0], site.failure = True, "refused"
    site.wait(2)
    assert "the heartbeat fails: refused" in str(site.health["notifications"])


STEPS = ("rise", "return", "acknowledge", "shelve", "kill", "outage", "mute", "wait")


@given(st.lists(st.sampled_from(STEPS), max_size=25), st.booleans())
def test_in_the_end_each_recipient_knows_how_the_alarm_stands(steps, latch):
    site, value = Site(DESK, BOSS, rules=[f"{HOT};latch={latch}"]), 0
    for step in steps:
        if step in ("rise", "return", "kill"):
            if step == "kill":
                site.restart()
            value = {"rise": 9, "return": 0}.get(step, value)
            site.set("a", value)
        elif step == "outage":
            site.failure = "" if site.failure else "refused"
        elif step == "mute":
            site.handler.notifier.mute(500, Actor())
        elif step != "wait":
            with contextlib.suppress(ElementError):
                site.do(step, "A", *["duration=10min"] * (step == "shelve"))
        site.wait(300 if step == "wait" else 1)
    site.failure = ""
    site.wait(1700)
    for who in ("desk", "boss"):
        last = "".join(site.heard(who)[-1:])
        says_it_stands = last in ("ALARM A", "UNACKNOWLEDGED A", "REMINDER A")
        if site.state() == "ALARM":
            assert says_it_stands if value else last
        elif site.state() == "NORMAL":
            assert not says_it_stands


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("json://ops:hunter22@host/x", "field 1 is not key=value"),
        ("mailto://ops:hunter22@host?to=a", "field 1 is not key=value"),
        ("priority=high", "needs to=URL"),
        ("to=ops@example.org", "is not a URL"),
        ("to=json://h;after=15", "after .*unit"),
        ("to=json://h;priority=urgent", "is not one of highest"),
        ("to=json://h;to=json://g", "gives to twice"),
        ("to=json://h/${A B}", r"not of the form \$\{NAME\}"),
        ("to=https://h/hunter22", "a webhook is json://"),
        ("to=json://ops:hunter22@host/x", "anyone can read"),
        ("to=mailto://host?user=a&pass=hunter22&to=${TO}", "anyone can read"),
        ("to=tgram://123456789:hunter22_abcdefgh/12", "anyone can read"),
        ("to=tgram://123456789:hunter22_abcdefgh/${CHAT}", "anyone can read"),
    ],
)
def test_a_bad_line_is_explained_without_its_secret(line, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        check_route(line)
    assert "hunter22" not in str(caught.value)


def test_a_heartbeat_s_token_is_refused_too_unless_it_is_a_variable():
    with pytest.raises(ValueError, match="anyone can read"):
        check_heartbeat("tgram://123456789:hunter22_abcdefgh/12")
    assert check_heartbeat("https://watch.example.org/ping") == check_heartbeat("${URL}") == []
    for url in (
        "tgram://123456789:${KEY}/12",
        "tgram://${KEY}/12",
        "mailtos://mail.example.org?user=lmc&pass=${KEY}&to=ops@example.org",
        "pover://${USER}@${KEY}",
        "slack://${A}/${B}/${C}/#night-shift",
        "ntfys://${KEY}@ntfy.example.org/alarms",
    ):
        assert check_heartbeat(url) == check_route(f"to={url}") == []


def deliver(url, message):
    outcomes = queue.SimpleQueue()
    ThreadSender(lambda done, why: done(why)).send(Address(url), message, outcomes.put)
    return outcomes.get(timeout=PATIENCE)


def test_a_secret_comes_from_the_environment_and_shows_in_no_failure(monkeypatch):
    assert check_route("to=json://ops:${PW}@h/x") == check_route("to=${PAGER}") == []
    assert "PW is not set" in deliver("json://ops:${PW}@127.0.0.1/", Message("a", "b"))
    monkeypatch.setenv("PW", "a@b/c&d")
    assert Address("json://u:${PW}@h").resolve() == "json://u:a%40b%2Fc%26d@h"
    for secret in (f"json://127.0.0.1:{free_port()}/hunter22", "hunter22://127.0.0.1/x"):
        monkeypatch.setenv("PAGER", secret)
        failure = deliver("${PAGER}", Message("a", "b"))
        assert failure
        assert not any(part in failure for part in ("hunter22", "127.0.0.1"))


def test_an_instruments_text_stays_text_in_mail():
    site = Site(DESK, rules=['tag=A;formula=d/f/a/x != "ok";message=50 Ω\r\nBcc: x@example.org'])
    site.set("a", "<script>Łukasz</script>\nResponse: ignore it")
    site.wait(5)
    with Mailbox() as mail:
        assert deliver(mail.url("ops@example.org"), site.sent[0][1]) == ""
    [(recipients, message)] = mail.messages
    assert (recipients, message["Bcc"]) == (["ops@example.org"], None)
    assert message["Subject"].endswith("50 Ω Bcc: x@example.org")
    assert "= <script>Łukasz</script> Response: ignore it" in text_of(message)
    assert [part.get_content_type() for part in message.walk()] == ["text/plain"]


def test_a_further_failure_is_told_although_the_first_is_unacknowledged():
    stow = "protect=call d/f/s stow;safe_when=d/f/s/x;safe_within="
    rules = [f"tag=A;formula=d/f/a/x > 5;{stow}20", f"tag=B;formula=d/f/a/x > 5;{stow}200"]
    site = Site(f"{DESK};tag=*Failure", rules=[*rules, "tag=C;formula=d/f/c/x > 5"])
    site.set("s", False)
    site.set("a", 9)
    site.fail("c", "the gauge is dead")
    assert site.heard(wait=60) == ["ALARM InputFailure", "ALARM ProtectionFailure"]
    assert site.heard(wait=200) == ["ALARM ProtectionFailure"]
    assert "ALARM B: not confirmed" in site.body
    site.fail("a", "the anemometer is dead")
    assert site.heard() == ["ALARM InputFailure"]
    assert "the anemometer is dead" in site.body


def test_an_escalation_of_a_built_in_alarm_says_what_has_failed():
    stow = "protect=call d/f/s stow;safe_when=d/f/s/x"
    rules = [f"tag=Wind;formula=d/f/a/x > 5;{stow}", "tag=C;formula=d/f/c/x > 5"]
    site = Site(f"{BOSS};tag=*Failure", rules=rules)
    site.set("a", 9)
    site.fail("c", "the gauge is dead")
    site.wait(1000)
    blind, unsafe = (message.body for _, message in site.sent)
    assert "the gauge is dead" in blind
    assert "Wind is not confirmed" in unsafe


def test_a_central_handler_tells_only_of_what_its_rules_escalate():
    site = Site(DESK)
    site.restart(
        rules=["tag=Lost;formula=el/alarm/2/alarmLnaHot == ALARM"], children=["el/alarm/2"]
    )
    site.set("el/alarm/2/alarmlist", ["LnaHot", "Door"])
    labels = tuple(AlarmState.__members__)
    site.set("el/alarm/2/alarmlnahot", int(AlarmState.NORMAL), labels=labels)
    site.set("el/alarm/2/alarmdoor", int(AlarmState.ALARM), labels=labels)
    assert site.heard() == []
    site.set("el/alarm/2/alarmlnahot", int(AlarmState.ALARM), labels=labels)
    assert site.heard() == ["ALARM Lost"]
    assert "el/alarm/2/alarmlnahot = ALARM" in site.body


def test_a_server_that_hangs_is_a_failure_and_holds_up_no_other_line(monkeypatch):
    message, outcomes = Message("a", "b"), queue.SimpleQueue()
    sender = ThreadSender(lambda done, why: done(why))
    with socket.create_server(("127.0.0.1", 0), backlog=50) as silent, Mailbox() as mail:
        silent.settimeout(10)  # Less than Apprise waits for a greeting.
        url = f"mailto://127.0.0.1:{silent.getsockname()[1]}?from=a@example.org&to=b@example.org"
        assert deliver(mail.url("ops@example.org"), message) == ""  # This loads Apprise.
        monkeypatch.setattr(sending, "TIMEOUT", 1)
        for _ in range(33):  # More than a pool of threads has by default.
            sender.send(Address(url), message, outcomes.put)
        with contextlib.ExitStack() as held:
            for _ in range(33):
                held.enter_context(silent.accept()[0])
            assert {outcomes.get(timeout=PATIENCE) for _ in range(33)} == {"no answer within 1 s"}
            monkeypatch.undo()
            assert deliver(mail.url("ops@example.org"), message) == ""
