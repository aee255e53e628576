"""No condition goes unwatched without an annunciation."""

import pytest

from tests.alarms.rig import Rig

A = "tag=A;formula=d/f/a/x > 10"


def flicker(rig, value, times, seen=0.125, blind=0.875):
    for _ in range(times):
        rig.set("a", value)
        rig.wait(seen)
        rig.fail("a")
        rig.wait(blind)
    rig.set("a", value)


@pytest.mark.parametrize(("seen", "blind"), [(0.125, 0.875), (0.875, 0.125)])
@pytest.mark.parametrize("delay", [4.5, 4.9375])
def test_an_input_that_flickers_does_not_restart_an_on_delay(seen, blind, delay):
    rig = Rig(f"{A};on_delay={delay}")
    began = rig.clock.time
    flicker(rig, 20, 4, seen, blind)
    assert rig.state() == "NORMAL"
    flicker(rig, 20, 1, seen, blind)
    assert (rig.state(), rig.state("InputFailure")) == (
        "ALARM",
        "ALARM" if blind > 0.5 else "NORMAL",
    )
    assert rig.engine.find("A").status.onset == began


def test_a_flicker_raises_the_alarm_while_another_input_is_long_dead():
    rig = Rig(f"{A} or d/f/b/x;on_delay=5")
    rig.fail("b")
    flicker(rig, 20, 8)
    assert rig.state() == "ALARM"


def test_an_on_delay_that_ends_unseen_raises_nothing_if_the_condition_is_gone():
    rig = Rig(f"{A};on_delay=0.5")
    rig.set("a", 20)
    rig.fail("a")
    rig.wait(0.75)
    rig.set("a", 0)
    rig.set("a", 20)
    assert rig.history["A"] == ["NORMAL"]


def test_an_on_delay_starts_afresh_after_a_failure_that_was_annunciated():
    rig = Rig(f"{A};on_delay=5")
    flicker(rig, 20, 1, blind=60)
    rig.wait(4.875)
    assert (rig.state(), rig.state("InputFailure")) == ("NORMAL", "RETURNED_TO_NORMAL")
    rig.wait(0.125)
    assert rig.state() == "ALARM"


def test_a_flicker_never_shortens_an_off_delay():
    rig = Rig(f"{A};off_delay=2")
    rig.set("a", 20)
    flicker(rig, 0, 5)
    assert rig.state() == "ALARM"


@pytest.mark.parametrize("text", [None, "", "\0", "rules: [", f"- {A}\n- tag=B;formula=1 >"])
def test_rules_that_are_not_loaded_are_annunciated_until_they_are(tmp_path, text):
    path = tmp_path / "rules.yaml"
    if text is not None:
        path.write_text(text)
    rig = Rig(rule_file=path)
    assert rig.state("InputFailure") == "ALARM"
    assert rig.journal.entries[-1].detail.startswith(f"not loaded: {path}")
    rig.do("acknowledge", "InputFailure")
    rig.restart()
    assert rig.state("InputFailure") == "ACKNOWLEDGED"
    path.write_text(f"- {A}")
    rig.restart()
    assert rig.state("InputFailure") == "NORMAL"


def test_an_acknowledged_slip_does_not_cover_the_loss_of_the_whole_file(tmp_path):
    (path := tmp_path / "rules.yaml").write_text(f"- {A}\n- tag=B")
    rig = Rig(rule_file=path)
    rig.do("acknowledge", "InputFailure")
    path.unlink()
    rig.restart()
    assert rig.state("InputFailure") == "ALARM"
