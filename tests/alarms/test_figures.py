import pytest

from ska_elements.alarms.figures import Thresholds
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
    assert figures["average_rate"] == pytest.approx(11 * 600 / 5600)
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
