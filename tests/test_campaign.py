"""A slice of the fault campaign, and proof that its checks can fail."""

import os
import signal

import pytest

from benchmarks.campaign.checks import point
from benchmarks.campaign.faults import FAULTS, deal, kill
from benchmarks.campaign.trial import trial
from benchmarks.soak import Usage, growth, rise

SLICE = (
    "kill alarms",
    "restart secop",
    "init master",
    "interface katcp",
    "babble delayline",
    "partition bridges/element",
    "kill archive-database",
    "disk full",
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


def lose_the_journal(element):
    element.plant.processes["alarms"].send(signal.SIGSTOP)
    for file in element.plant.disk.rglob("*.alarms.sqlite*"):
        file.unlink()
    kill("alarms", element)
    element.until(lambda: ["unnoticed"] * (not element.checks.breaches), 60)
    raise AssertionError("not waiting for a recovery")


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.timeout(600)
def test_an_element_survives_faults_and_the_checks_notice_sabotage(tmp_path):
    os.setsid()  # which gives the observer priority over the other tests
    with trial(tmp_path, seed=1) as element:
        for name in SLICE:
            print(outcome := element.run(name, FAULTS[name]))
            assert not outcome.failures

        def failures(sabotage):
            return "\n".join(element.run("sabotage", sabotage).failures)

        assert "stale: trial/bridge/mcs/" in failures(serve_old_values)
        assert "again with no source" in failures(come_back_with_no_source)
        assert "alarm: trial/elt/alarms/alarm" in failures(lose_the_journal)
        element.plant.processes["logger"].stop(signal.SIGKILL)
        assert "crash: logger ended with -9" in failures(lambda _: None)


def test_a_seed_repeats_its_faults_and_deals_every_one():
    dealt = deal(list(FAULTS), 200, seed=7)
    assert dealt == deal(list(FAULTS), 200, seed=7) != deal(list(FAULTS), 200, seed=8)
    assert len(dealt) == 200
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
    assert {each.name.split()[1].rstrip(",") for each in figures if not each.met} == set(missed)
