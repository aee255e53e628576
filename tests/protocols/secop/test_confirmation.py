"""Parameters that are activated and silent."""

import asyncio

from ska_elements.model import Health
from tests.protocols.secop.peers import DOUBLE, ScriptedNode, parameter, report, talking_to

FAST = {"confirm_period": 0.06, "poll_period": 0.02}


def node_with(names, **properties):
    description = report(m={name: parameter(DOUBLE) for name in names}) | properties
    return ScriptedNode(description, [f'update m:{name} [1, {{"t": 5}}]' for name in names])


async def test_the_same_value_is_no_event_and_another_leads_to_polling():
    node = node_with(["value"])
    node.replies["read m:value"] = ['reply m:value [1, {"t": 6}]']
    async with talking_to(node, **FAST) as (_, seen):
        seen.history.clear()
        for _ in range(3):
            node.requests.clear()
            await node.asked("read m:value")
        assert (seen.history, seen.health) == ([], Health())
        node.replies["read m:value"] = ["reply m:value [9, {}]"]
        await seen.until(lambda: seen.value("m:value") == 9 and seen.health.reasons)
        assert seen.health == Health(
            reasons=("polled, as the instrument sends no updates: m:value",)
        )
        node.replies["read m:value"] = ["reply m:value [10, {}]"]
        await seen.until(lambda: seen.value("m:value") == 10)


async def test_a_node_that_updates_when_it_is_read_is_not_polled():
    node = node_with(["value"])
    async with asyncio.timeout(20), talking_to(node, **FAST) as (_, seen):
        for n in range(2, 6):
            node.replies["read m:value"] = [f"{kind} m:value [{n}]" for kind in ("update", "reply")]
            await seen.until(lambda n=n: seen.value("m:value") == n)
        assert seen.health == Health()


async def test_values_that_the_node_will_not_confirm_are_invalid_until_it_speaks():
    names = [f"_p{n}" for n in range(1000)]
    node = node_with(names, timeout=0.1)
    async with talking_to(node, **FAST) as (_, seen):
        await seen.until(lambda: seen.quality("m:_p999") == "INVALID")
        assert {seen.quality(f"m:{name}") for name in names} == {"INVALID"}
        node.send("reply m:_p0 [2]")
        await seen.until(lambda: any(reading.value == 2 for _, reading in seen.history))
