"""A slice of the fault campaign, and proof that its checks can fail."""

import functools
import itertools
import os
import signal
import threading
import time
from unittest.mock import patch

import pytest

from tests.campaign import clients, lag
from tests.campaign.archive import run_sql
from tests.campaign.audit import Span, first_wrong, spans
from tests.campaign.checks import point
from tests.campaign.faults import FAULTS, deal, kill
from tests.campaign.leaks import Usage, growth, rise
from tests.campaign.trial import Outcome, Overdue, trial

SLICE = (
    "kill alarms",
    "restart secop",
    "init master",
    "interface katcp",
    "babble delayline",
    "partition bridges/element",
    "kill archive-database",
    "disk full",
    "skew secop +3600",
    "clock element +3600",
)


def serve_old_values(element):
    element.plant.order("mcs", age=16)
    element.until(lambda: ["unnoticed"] * (not element.checks.breaches), 15)
    element.plant.order("mcs", age=0)


def come_back_with_no_source(element):
    element.checks.marked.add(point("katcp", "tick"))
    element.until(lambda: ["unnoticed"] * (not element.checks.breaches), 15)
    element.checks.marked.clear()


def tamper(statement, element):
    """Change the rows of the last three seconds of ticks."""
    since = time.monotonic()
    element.until(lambda: element.audit.unfinished(since + 3.5), 60)
    rows = f"value_r BETWEEN {since} AND {since + 3} AND att_conf_id IN"
    mcs = "(SELECT att_conf_id FROM att_conf WHERE att_name LIKE %s)"
    statement = statement.replace("ROWS", "att_scalar_devdouble_ro")
    run_sql(
        element.plant.hosts["databases"].address, f"{statement} WHERE {rows} {mcs}", "%mcs/tick"
    )


def archive_nothing(element):
    """Even a fault that excuses gaps must end with values."""
    archiver = element.patient("trial/elt/archiver")
    element.audit.allow_gaps(["mcs"])
    archiver.AttributePause("trial/bridge/mcs/level")
    try:
        element.until(lambda: ["no gap yet"] * (not list(element.audit.unfinished(0))), 60)
        with patch("tests.campaign.trial.STALE_AFTER", 0):
            element.compare_archive()
    finally:
        archiver.AttributeStart("trial/bridge/mcs/level")


def pause_grow_and_stay_deaf(element):
    sizes = patch.object(
        element.plant, "megabytes", side_effect=itertools.chain([100, 221], itertools.repeat(90))
    )
    with sizes, patch.object(clients, "RESUMES", 1), clients.stalled_client("mcs", element):
        with element.plant.stopped("mcs"):
            element.wait(2.7)
        element.plant.processes["stalled-client"].send = lambda _: None  # so it never resumes


def lag_in_silence(element):
    """Old ticks look like a consumer that is behind, but no consumer has cause to say so."""

    def unnoticed():
        for server in lag.CONSUMERS:
            lag.judge_lag(server, element)
        return ["unnoticed"] * (len(element.checks.breaches) < len(lag.CONSUMERS))

    never_shown = patch.object(element.checks, "alarm_lag", return_value=9.0)
    with element.plant.ordered("plain", age=9), never_shown:
        element.until(unnoticed, 15)


def stay_quiet_unnoticed(element):
    with element.plant.ordered("katcp", age=5), patch.object(lag, "CONFIRMED", 2):
        lag.fall_quiet("katcp", element)


def hide_a_clock_and_an_age(element):
    """The instrument obeys neither order, so the element has nothing to say."""
    order = element.plant.order

    def disobey(source, **changes):
        order(source, **changes | {"clock": 0, "is_beating": True})

    with patch.object(element.plant, "order", disobey), patch.object(lag, "CONFIRMED", 0):
        lag.skew("secop", 3600, element)


def answer_late(element):
    element.plant.processes["alarms"].send(signal.SIGSTOP)
    threading.Timer(1, element.plant.processes["alarms"].send, [signal.SIGCONT]).start()
    with patch.object(lag, "PROMPT", 0.5):
        lag.work_promptly(element)


def lose_the_journal(element):
    element.plant.processes["alarms"].send(signal.SIGSTOP)
    for file in element.plant.disk.rglob("*.alarms.sqlite*"):
        file.unlink()
    kill("alarms", element)
    element.until(lambda: ["unnoticed"] * (not element.checks.breaches), 60)
    raise AssertionError("not waiting for a recovery")


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.timeout(900)
def test_an_element_survives_faults_and_the_checks_notice_sabotage(tmp_path):
    os.setsid()  # which gives the observer priority over the other tests
    with trial(tmp_path, seed=1) as element:
        for name in SLICE:
            print(outcome := element.run(name, FAULTS[name]))
            assert not outcome.failures

        def failures(sabotage):
            print(outcome := element.run("sabotage", sabotage))
            return "\n".join(outcome.failures)

        assert "stale: trial/bridge/mcs/" in failures(serve_old_values)
        assert "again with no source" in failures(come_back_with_no_source)

        for statement, complaint in (
            ("UPDATE ROWS SET value_r = value_r + 0.001", "that the instrument never had"),
            ("DELETE FROM ROWS", "mcs/tick holds"),
            ("UPDATE ROWS SET value_r = NULL, quality = 1", "mcs/tick has needless gaps"),
        ):
            assert complaint in failures(functools.partial(tamper, statement))
        assert "mcs/level ends in a gap" in failures(archive_nothing)

        found = failures(pause_grow_and_stay_deaf)
        for held_up in ("reads", "commands", "events of trial/bridge/mcs/tick"):
            assert f"held up: {held_up} paused" in found
        assert "memory: the server grew by 121 MB" in found
        assert "deaf: a client has nothing new of trial/bridge/mcs/tick" in found
        element.recover()

        found = failures(lag_in_silence)
        for device, _ in lag.CONSUMERS.values():
            assert f"lag: {device} is" in found
        assert "is still VALID with an old value" in failures(stay_quiet_unnoticed)
        found = failures(hide_a_clock_and_an_age)
        assert "clock: trial/bridge/secop does not say" in found
        assert "age() does not notice an old value" in found
        element.recover()
        assert "held up: an action took" in failures(answer_late)
        with (
            patch.object(element.desk, "disturb"),
            patch.object(lag, "STALE_AFTER", 1),
            pytest.raises(Overdue, match="an excursion was not annunciated"),
        ):
            lag.no_alarm_is_hidden("mcs", element)

        assert "alarm: trial/elt/alarms/alarm" in failures(lose_the_journal)
        element.plant.processes["logger"].stop(signal.SIGKILL)
        with patch.object(element.desk, "act"):  # The handler no longer has what it would act on.
            assert "crash: logger ended with -9" in failures(lambda _: None)


@pytest.mark.parametrize(
    ("start", "end", "late", "wrong_from"),
    [
        (10, 13, 2, None),
        (8, 10, 2, None),
        (7.9, 10, 2, 7.9),
        (10, 13.1, 2, 13),
        (10, 21, 2, 13),
        (10, 21, 17, None),
        (18, 22, 2, None),
        (15, 15, 2, 15),
        (3610, 3611, 2, 3610),
    ],
)
def test_a_value_is_right_only_near_a_moment_at_which_it_was_noted(start, end, late, wrong_from):
    assert first_wrong(Span(start, end, 1.0), [10, 11, 20], late) == wrong_from
    assert first_wrong(Span(start, end, 1.0), [], late) == start


def test_the_last_row_is_claimed_for_as_long_as_the_archive_says_that_it_knows():
    rows = [(1, 5.0, ""), (2, None, "lost"), (4, 6.0, "")]
    assert spans(rows, 9) == [Span(1, 2, 5.0), Span(2, 4, None, "lost"), Span(4, 9, 6.0)]
    assert spans(rows, 3)[-1] == Span(4, 4, 6.0)
    assert spans([], 3) == []


@pytest.mark.parametrize(
    ("moments", "is_held_up"),
    [
        ([1, 2, 3, 4, 5, 6, 7], False),
        ([1, 2, 4.9, 6, 7], False),
        ([1, 2, 5.1, 6, 7], True),
        ([1, 3, 4, 6, 7], True),
        ([1, 2, 3, 4, 20], True),
        ([], True),
    ],
)
def test_a_server_may_pause_for_two_seconds_once(moments, is_held_up):
    clients.judge_pauses(outcome := Outcome("any"), {"recording": (1, moments)}, 0, 8)
    assert bool(outcome.failures) == is_held_up


def test_a_seed_repeats_its_faults_and_deals_every_one():
    assert sorted(deal(list(FAULTS), len(FAULTS), seed=7)) == sorted(FAULTS)
    dealt = deal(list(FAULTS), 300, seed=7)
    assert dealt == deal(list(FAULTS), 300, seed=7) != deal(list(FAULTS), 300, seed=8)
    assert len(dealt) == 300
    assert all(dealt.count(name) >= 2 for name in FAULTS)


@pytest.mark.parametrize(
    ("usage", "missed"),
    [
        (lambda t: (60 + min(t, 8), 20 + 9 * (t == 25), 40), []),
        (lambda t: (60 + t / 4, 20, 40), ["megabytes"]),
        (lambda t: (60, 20 + t // 4, 40 + t // 2), ["threads", "descriptors"]),
        (lambda t: (60 + 20 * (t > 5), 20, 40), ["megabytes"]),
        (lambda t: (60, 20 + 7 * (t > 13), 40 + 11 * (t > 25)), ["threads", "descriptors"]),
    ],
)
def test_the_soak_tells_a_leak_from_a_filling_cache_or_a_spike(usage, missed):
    samples = [Usage(minute, *usage(minute)) for minute in range(30)]
    figures = [*growth("one", samples), *rise("one", samples)]
    over = [each.name for each in figures if each.value > each.at_most]
    assert {name.split()[1].rstrip(",") for name in over} == set(missed)
