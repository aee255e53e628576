"""`wait`, among devices whose values are a function of a fake clock."""

import math
import types

import pytest

from ska_elements.actions import waiting
from ska_elements.actions.language import parse_actions
from ska_elements.actions.perform import perform
from ska_elements.model import ElementError, Reading, Task
from ska_elements.model.tasks import Aborted
from ska_elements.parsing.names import matcher


class Plant(Task):
    """The devices, the clock and the task in one. Every read has a new timestamp."""

    def __init__(self):
        super().__init__("test", 0)
        self.now, self.last_action, self.heard, self.values = 0.0, -math.inf, [], {}
        self.abort_at = math.inf

    def do(self, text, fields=None, **more):
        perform(self, self, parse_actions(text, fields=True), fields, **more)

    def sleep(self, seconds):
        self.now += max(seconds, 1e-6)
        if self.now >= self.abort_at:
            raise Aborted

    def find(self, pattern):
        return sorted(filter(matcher([pattern]), {n.rpartition("/")[0] for n in self.values}))

    def attributes(self, device):
        return [name.rpartition("/")[2] for name in self.values if name.startswith(device)]

    def readings(self, device, attributes):
        values = [self.values[f"{device}/{name}"](self.now) for name in attributes]
        return [(Reading.invalid("no link") if v is None else Reading.now(v), ()) for v in values]

    def call(self, task, device, name, words=()):
        self.heard.append((round(self.now), device, name, *words))
        self.last_action = self.now

    def in_parallel(self, task, jobs):
        for job in jobs.values():
            job()
        return {}


@pytest.fixture
def plant(monkeypatch):
    plant = Plant()
    clock = types.SimpleNamespace(monotonic=lambda: plant.now, time=lambda: plant.now)
    monkeypatch.setattr(waiting, "time", clock)
    return plant


SLEW = "call o/ap/1 slew then wait o/ap/1/on_target within 60s"


@pytest.mark.parametrize(
    ("on_target", "ends"),
    [
        (lambda t: t >= 20, 20),
        (lambda t: t >= 0.5, 0.5),
        (lambda t: t < 2.5 or t >= 20, 20),
        (lambda t: None if t < 0.5 else t < 2 or t >= 20, 20),
        (lambda t: True, 3),
    ],
    ids=["slews", "short slew", "clears late", "unknown, then old", "already there"],
)
def test_a_value_from_before_the_action_does_not_count(plant, on_target, ends):
    plant.values["o/ap/1/on_target"] = on_target
    plant.do(SLEW)
    assert plant.now == pytest.approx(ends, abs=0.11)


def test_one_quick_dish_does_not_vouch_for_a_slow_one(plant):
    plant.values["o/ap/1/on_target"] = lambda t: t >= 0.3
    plant.values["o/ap/2/on_target"] = lambda t: t < 1 or t >= 9
    plant.do("call o/ap/* slew; wait o/ap/*/on_target within 1min; call o/ap/1 track")
    assert plant.heard == [(0, "o/ap/1", "slew"), (0, "o/ap/2", "slew"), (9, "o/ap/1", "track")]


def test_settling_follows_an_action_and_can_be_set(plant):
    plant.values["o/ap/1/on_target"] = lambda t: True
    plant.do("wait o/ap/1/on_target within 5s")
    plant.do(f"{SLEW} settle 0")
    assert plant.now == 0
    plant.do(f"{SLEW} settle 10s; wait o/ap/1/on_target within 5s")
    assert plant.now == pytest.approx(10, abs=0.11)


@pytest.mark.parametrize(
    ("value", "why"), [(False, "o/ap/1/on_target is false"), (None, "o/ap/1/on_target: no link")]
)
def test_a_timeout_says_why_and_ends_the_rest(plant, value, why):
    plant.values["o/ap/1/on_target"], shares = lambda t: value, []
    with pytest.raises(ElementError, match=f"on_target did not hold within 60 s: {why}"):
        plant.do(f"{SLEW} then call o/ap/1 track", progress=shares.append)
    assert len(plant.heard) == 1
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(2 / 3, abs=0.01)


def test_a_wait_can_be_aborted(plant):
    plant.values["o/ap/1/on_target"], plant.abort_at = lambda t: False, 5
    with pytest.raises(Aborted):
        plant.do(SLEW)
    assert plant.now < 5.2


@pytest.mark.parametrize(
    ("formula", "ends"),
    [
        ("abs(o/ap/1/az - {to.az}) < 0.5", 6.5),
        ("o/ap/*/az > 4 and o/ap/1/mode == {mode}", 8),
        ("any(o/ap/*/az > 4)", 4),
        ("count([x > 4 for x in o/ap/*/az]) == 2", 8),
        ("o/ap/*/az >= mean(o/ap/*/az) - 100 and max(o/ap/*/az) > 2", 2),
        ("all(o/ap/2/a* > 1)", 2),
        ("round(o/ap/1/az) in {stops}", 2.5),
    ],
)
def test_fields_and_patterns(plant, formula, ends):
    text = 'it\'s "odd" or true'
    plant.values = {
        "o/ap/1/az": lambda t: t,
        "o/ap/2/az": lambda t: t / 2,
        "o/ap/1/mode": lambda t: text,
    }
    plant.do(f"wait {formula} within 20s", {"to": {"az": 7}, "mode": text, "stops": [3, 5]})
    assert plant.now == pytest.approx(ends, abs=0.11)


def test_a_pattern_that_matches_nothing_fails(plant):
    for text in ("call x/*/* stow", "wait x/*/*/stowed within 1s"):
        with pytest.raises(ElementError, match="no device matches x/"):
            plant.do(text)
