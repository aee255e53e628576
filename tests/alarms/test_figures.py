import itertools
import math
from collections import Counter

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ska_elements.alarms import report
from ska_elements.alarms.figures import Thresholds
from ska_elements.model import ElementError
from tests.alarms.rig import Rig


def rig_of(count, **configuration):
    rules = (f"tag=A{n};formula=d/f/a/x{n};priority={'low' if n else 'high'}" for n in range(count))
    return Rig(*rules, **configuration)


def test_a_flood_starts_above_ten_and_ends_below_five():
    rig = rig_of(11)
    for number in range(11):
        assert not rig.read("flood")
        rig.wait(10)
        rig.set(f"d/f/a/x{number}", True)
    assert (rig.read("flood"), rig.read("annunciationRate")) == (True, 11)
    rig.wait(555)
    assert (rig.read("flood"), rig.read("annunciationRate")) == (True, 5)
    rig.wait(20)
    assert not rig.published["flood"]
    rig.wait(5600 - 685)
    figures = rig.handler.statistics()
    assert figures["flood_percent"] == pytest.approx(10)
    assert figures["average_rate"] == pytest.approx(11 / 10)
    assert figures["peak_rate"] == 11
    assert len(rig.read("worstAlarms")) == 10
    assert rig.read("priorityMix") == ["high: 9.1%", "low: 90.9%"]


def test_chattering_fleeting_and_stale_survive_a_restart_and_then_age_out():
    rig = rig_of(3, thresholds=Thresholds(stale=3600))
    rig.set("d/f/a/x2", True)
    for name, seconds in (("x0", 10), ("x0", 10), ("x0", 10), ("x1", 1), ("x1", 70), ("x1", 6)):
        rig.set(f"d/f/a/{name}", True)
        rig.wait(seconds)
        rig.set(f"d/f/a/{name}", False)
    assert rig.read("staleAlarms") == []
    rig.restart(down=3600)
    assert rig.read("chatteringAlarms") == ["A0: 1"]
    assert rig.read("fleetingAlarms") == ["A1: 1"]
    assert rig.read("staleAlarms") == ["A2"]
    assert rig.read("alarmFrequency") == [0, 3, 3, 1]
    rig.clock.time += 86400
    assert rig.read("worstAlarms") == rig.read("chatteringAlarms") == []


def test_the_average_is_never_above_the_peak():
    for apart in (420, 600, 900):
        rig = rig_of(16)
        for number in range(16):
            rig.wait(apart * (number == 8))
            rig.set(f"d/f/a/x{number}", True)
        figures = rig.handler.statistics()
        assert figures["average_rate"] == figures["peak_rate"] == (16 if apart <= 600 else 8)


def test_a_latched_alarm_is_one_annunciation_and_fleeting_at_most_once():
    rig = Rig("tag=A;formula=d/f/a/x;latch=1")
    for value in [True, False] * 8:
        rig.set("a", value)
        rig.wait(1)
    figures = rig.handler.statistics()
    assert (figures["worst"], figures["fleeting"], figures["chattering"]) == ({"A": 1},) * 2 + ({},)


def test_shelves_that_expire_are_no_chatter():
    rig = Rig("tag=A;formula=d/f/a/x")
    rig.set("a", True)
    for _ in range(2):
        rig.wait(6)
        rig.do("shelve", "A", "duration=2s")
    rig.wait(3)
    rig.set("a", False)
    figures = rig.handler.statistics()
    assert (figures["worst"], figures["fleeting"], figures["chattering"]) == ({"A": 3}, {}, {})


def recount(rows, since, until):
    """The manual's definitions, word for word."""
    rows = [row for row in rows if since <= row["time"] <= until]
    told = [row for row in rows if row["state"] == "ALARM" and row["before"] != "ALARM"]
    times = [row["time"] for row in told]

    def rate(time):
        return sum(time - 600 <= each <= time for each in times)

    # Between these moments the rate is steady.
    moments = sorted({until, *times, *(time + 600 for time in times if time + 600 < until)})
    flood, flooded = False, 0
    for moment, following in zip(moments, [*moments[1:], until], strict=True):
        flood = rate(moment) > 10 or (flood and rate(moment) >= 5)
        flood = flood and rate((moment + following) / 2) >= 5
        flooded += flood * (following - moment)
    chattering, fleeting = Counter(), Counter()
    for tag in {row["tag"] for row in told}:
        own = [row for row in rows if row["tag"] == tag and row["event"] in ("rise", "return")]
        rises = [row["time"] for row in told if (row["tag"], row["event"]) == (tag, "rise")]
        chattering[tag] = sum(c - a <= 60 for a, c in zip(rises, rises[2:], strict=False))
        fleeting[tag] = sum(
            (a["event"], b["event"], a["state"]) == ("rise", "return", "ALARM")
            and a["before"] != "ALARM"
            and b["time"] - a["time"] <= 5
            for a, b in itertools.pairwise(own)
        )
    counts = Counter(row["tag"] for row in told)
    priorities = Counter(row["priority"] for row in told)
    return {
        "annunciations": len(told),
        "rate": rate(until),
        "average_rate": len(told) / max(1, math.ceil((until - since) / 600)),
        "peak_rate": max(map(rate, times), default=0),
        "flood": flood,
        "flood_percent": pytest.approx(100 * flooded / (until - since) if flooded else 0),
        "chattering": dict(+chattering),
        "fleeting": dict(+fleeting),
        "worst": dict(sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:10]),
        "priority_mix": {name: 100 * count / len(told) for name, count in priorities.items()},
    }


_TAGS = st.sampled_from(["A0", "A1", "Latch"])
_STEPS = st.one_of(
    st.tuples(
        st.just("toggle"), st.integers(0, 1), st.integers(1, 13), st.sampled_from([0, 2, 30])
    ),
    st.tuples(st.just("burst"), st.integers(1, 12)),
    st.tuples(st.just("wait"), st.sampled_from([1, 5, 55, 299, 300, 600, 601])),
    st.tuples(st.just("restart"), st.sampled_from([0, 30, 85_500, 86_100])),
    st.tuples(st.just("jump"), st.sampled_from([85_500, 86_100, 86_370])),
    st.tuples(st.sampled_from(["acknowledge", "unshelve", "disable", "enable"]), _TAGS),
    st.tuples(st.just("shelve"), _TAGS, st.just("duration=4s")),
    st.tuples(st.just("set_priority"), _TAGS, st.just("NEW")),
)


@settings(max_examples=100)
@given(st.lists(_STEPS, min_size=3, max_size=15), st.sampled_from([30, 700, 10**6]))
@example([("burst", 12), ("wait", 300), ("toggle", 0, 13, 2), ("jump", 86_100)], 700)
def test_every_figure_can_be_recounted_from_the_journal(steps, span):
    rules = [f"tag=A{n};formula=d/f/a/x{n};priority={'low' if n else 'high'}" for n in range(12)]
    rig = Rig(*rules, "tag=Latch;formula=d/f/a/x0;latch=1")
    began = rig.clock.time
    for step in steps:
        match step:
            case "toggle", number, times, pause:
                for turn in range(times):
                    rig.set(f"d/f/a/x{number}", turn % 2 == 0)
                    rig.wait(pause)
            case "burst", count:
                for number in range(count):
                    rig.set(f"d/f/a/x{number}", False)
                    rig.set(f"d/f/a/x{number}", True)
            case "wait", seconds:
                rig.wait(seconds)
            case "restart", down:
                rig.restart(down)
            case "jump", seconds:
                rig.clock.jump(seconds)
            case action, *items:
                try:
                    rig.do(action, *items)
                except ElementError as refusal:
                    assert refusal.reason in ("NOT_ALLOWED", "NOT_ENABLED", "ALREADY_SHELVED")
        now, live = rig.clock.time, rig.handler.statistics()
        rows = [
            {**entry._asdict(), "before": entry.before.name, "state": entry.state.name}
            for entry in rig.journal.entries
        ]
        assert live["since"] == max(began, now - 86400)
        wanted = recount(rows, live["since"], now)
        assert {key: live[key] for key in wanted} == wanted
        assert live["average_rate"] <= live["peak_rate"] <= live["annunciations"]
        assert rig.read("annunciationRate") == wanted["rate"]
        assert sum(rig.published["alarmFrequency"]) == wanted["annunciations"]
        since = max(began, now - span)
        reported = report.summarise(rows, since, now, Thresholds())
        assert {key: reported[key] for key in wanted} == recount(rows, since, now)
