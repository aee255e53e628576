import asyncio
import logging

import pytest

from ska_elements.model import ElementError, HealthState
from ska_elements.protocols import on_connect
from ska_elements.protocols.on_connect import OnConnect, for_bridge, parse_on_connect


def parsed(text):
    return [for_bridge(action, "Obs/AP/1") for action in parse_on_connect(text)]


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("call mode operate", ["call obs/ap/1 mode operate"]),
        ("CALL ?configure dir /a/b", ["call obs/ap/1 configure dir /a/b"]),
        ("call self stow", ["call obs/ap/1 stow"]),
        ("call selftest", ["call obs/ap/1 selftest"]),
        ("call obs/ap/1 stow", ["call obs/ap/1 stow"]),
        ("write cryo:ramp 3; call a/b/* On", ["write obs/ap/1 cryo:ramp 3", "call 'a/b/*' On"]),
        ("call say 'a; call b'", ["call obs/ap/1 say 'a; call b'"]),
        (
            "wait self/mode == 'self/x' and self/b/c/d within 5s",
            ["wait obs/ap/1/mode == 'self/x' and self/b/c/d within 5s"],
        ),
    ],
)
def test_an_action_without_a_device_is_for_the_bridge(text, lines):
    assert [action.line for action in parsed(text)] == lines


@pytest.mark.parametrize(
    "text", ["mode operate", "call", "call * stow", "write gain", "call mode {mode}", "wait self/a"]
)
def test_mistakes_are_refused_in_the_users_words(text):
    with pytest.raises(ValueError) as refusal:
        parse_on_connect(text)
    assert on_connect.ANY_BRIDGE not in str(refusal.value)


class Instrument:
    """Notes what it is asked, and refuses each name as often as it is told to."""

    def __init__(self, text, **refusals):
        self.asked, self.healths, self.refusals = [], [], refusals
        self.on_connect = OnConnect(parsed(text), self, logging.getLogger("test"))

    async def perform(self, action):
        self.asked.append(name := action.name or "wait")
        await asyncio.sleep(0)
        if self.refusals.get(name):
            self.refusals[name] -= 1
            raise ElementError("Rejected", "the brake is on")

    def part_of(self, action):
        return action.words[0]

    async def set_up(self):
        self.asked.clear()
        self.on_connect.start(lambda: self.healths.append(self.on_connect.health))
        async with asyncio.timeout(20):
            while not self.on_connect.is_done:
                await asyncio.sleep(0)
        return " ".join(self.asked)


async def test_a_retry_repeats_only_what_has_not_taken_effect(monkeypatch):
    monkeypatch.setattr(on_connect, "FIRST_PAUSE", 0.001)
    instrument = Instrument("call a; call b; wait self/x within 1s; call c", b=2, wait=1)
    assert await instrument.set_up() == "a b b b wait b wait c"
    states = [health.state.name for health in instrument.healths]
    assert states == ["UNKNOWN", *["FAILED"] * 2, "UNKNOWN", *["FAILED"] * 2, "UNKNOWN", "OK"]
    assert instrument.healths[1].reasons == (
        "OnConnect failed at call obs/ap/1 b, and is tried again: the brake is on",
    )


async def test_a_lost_link_begins_again_and_a_part_repeats_only_its_own():
    instrument = Instrument("call a 1; call b 2; wait self/x within 1s; call c 1", b=1)
    instrument.on_connect.start(lambda: None)
    while instrument.on_connect.health.state is not HealthState.FAILED:
        await asyncio.sleep(0)
    instrument.on_connect.require()
    assert await instrument.set_up() == "a b wait c"
    for part, expected in (("1", "a c"), ("2", "b wait"), ("3", "")):
        instrument.on_connect.require(part)
        assert await instrument.set_up() == expected
