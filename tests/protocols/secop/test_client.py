"""The conversation with a node: handshake, requests, replies and the loss of the link."""

import asyncio
import logging

import pytest

from ska_elements.model import ElementError, HealthState, State
from ska_elements.protocols.secop import link, session
from ska_elements.protocols.secop.client import SecopClient
from ska_elements.protocols.secop.codec import MAX_MESSAGE
from ska_elements.protocols.secop.options import Options
from ska_elements.protocols.server import serving
from ska_elements.protocols.snapshot import Snapshot
from tests.protocols.secop.peers import (
    DOUBLE,
    STATUS,
    STRING,
    ScriptedNode,
    command,
    deliver,
    parameter,
    report,
    talking_to,
)

PAIR = {"type": "tuple", "members": [DOUBLE, DOUBLE]}
NODE = report(
    a={
        "value": parameter(DOUBLE),
        "target": parameter(DOUBLE, readonly=False),
        "pair": parameter(PAIR, readonly=False),
        "echo": command(STRING, STRING),
        "stop": command(),
    },
    b={"value": parameter(DOUBLE), "status": parameter(STATUS)},
)
A = ["update a:value [1,{}]", "update a:target [2,{}]", "update a:pair [[3,4],{}]"]
B = ["update b:value [5,{}]", 'update b:status [[400,"broken"],{}]']


def scripted(replies=None, description=NODE):
    return ScriptedNode(description, A + B, replies)


async def failure(awaitable):
    with pytest.raises(ElementError) as caught:
        await awaitable
    return caught.value.reason, str(caught.value)


async def abandon(node, call, request):
    task = asyncio.create_task(call)
    await node.asked(request)
    task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize(
    "reply",
    [
        "ISSE&SINE2020,SECoP,V2019-09-16,v1.0",
        "ISSE&SINE2020,SECoP,V2019-09-16,v1.1",
        "ISSE,SECoP,,v2.0",
        "ISSE,SECoP,2026-03-10,v2.0",
        "SINE2020&ISSE,SECoP,V2019-09-16,v1.0 with a remark",
    ],
)
async def test_every_version_is_identified_even_among_updates(reply):
    node = scripted({"*IDN?": ["update a:value [0,{}]", "", reply + "\r"]})
    async with talking_to(node) as (_, seen):
        assert seen.value("identification") == reply
        assert node.requests == ["*IDN?", "describe", "activate"]
        assert not seen.bad_inputs


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ({"*IDN?": ["LSCI,MODEL336,1234,2.9"]}, "not a SECoP node.*MODEL336"),
        ({"describe": ["describing . {"]}, "description is unusable.*not JSON"),
        ({"describe": ["describing . " + "[" * 100_000]}, "nested too deeply"),
        ({"describe": ["describing . []"]}, "no modules"),
        ({"describe": ['error_describe  ["InternalError","no",{}]']}, "InternalError: no"),
        ({"activate": ['error_activate  ["ProtocolError","no",{}]']}, "activate failed"),
        ({"activate": ["error_closed"]}, "description has changed"),
    ],
)
async def test_a_failed_handshake_says_why(replies, cause):
    with pytest.raises(OSError, match=cause):
        async with talking_to(scripted(replies)):
            pass


async def test_a_node_that_answers_pings_but_never_activates_is_given_up(monkeypatch):
    monkeypatch.setattr(session, "HANDSHAKE_STEP", 0.5)
    with pytest.raises(TimeoutError, match="no reply to"):
        async with talking_to(scripted({"activate": []})):
            pass


async def test_pings_keep_a_quiet_node_and_find_one_that_only_babbles():
    node = scripted()
    async with talking_to(node, silence_timeout=1) as (_, seen):
        await node.asked("ping 5")
        node.answers_pings = False
        with pytest.raises(TimeoutError, match="silent for 1 s"):
            for count in range(1, 2000):
                node.send("noise")
                await seen.until(lambda count=count: len(seen.bad_inputs) == count)
                await asyncio.sleep(0.02)


@pytest.mark.parametrize(
    ("reply", "requests"),
    [
        ([*A, "active a"], ["activate a"]),
        ([*A, *B, "active"], ["activate a"]),
        (['error_activate a ["ProtocolError","",{}]'], ["activate a", "activate"]),
    ],
)
async def test_only_wanted_modules_are_activated_and_count_for_health(reply, requests):
    node = scripted({"activate a": reply})
    async with talking_to(node, wants=lambda name: name.startswith("a:")) as (_, seen):
        assert node.requests[2:] == requests
        assert seen.value("a:value") == 1
        assert seen.health.state is HealthState.OK


async def test_a_value_that_activation_left_out_is_read():
    node = ScriptedNode(NODE, A[1:] + B, {"read a:value": ["reply a:value [9,{}]"]})
    async with talking_to(node) as (_, seen):
        await seen.until(lambda: seen.value("a:value") == 9)
        assert node.requests[3:] == ["read a:value"]


async def test_a_failed_read_gives_invalid_until_a_later_one_works(monkeypatch):
    monkeypatch.setattr(session, "REREAD_PERIOD", 0.05)
    node = scripted({"read a:value": ['error_read a:value ["ReadFailed","not now",{}]']})
    async with talking_to(node) as (client, seen):
        assert await failure(client.call("Read", "a:value")) == ("ReadFailed", "not now")
        assert seen.readings["a:value"].reason == "ReadFailed: not now"
        node.replies["read a:value"] = ["reply a:value [6,{}]"]
        await seen.until(lambda: seen.value("a:value") == 6)


async def test_replies_may_come_out_of_order():
    node = scripted()
    async with talking_to(node) as (client, _):
        calls = asyncio.gather(
            client.call("a:echo", "x"), client.call("Read", "a:value"), client.write("a:target", 7)
        )
        await node.asked("change a:target 7.0")
        node.send("changed a [7,{}]", "reply a:value:more [8,{}]", 'done a:echo ["y",{},0]')
        assert await calls == ["y", "8", None]


async def test_a_late_reply_never_answers_the_next_request():
    node = scripted({'do a:echo "second"': ['done a:echo ["second",{}]']})
    async with talking_to(node) as (client, seen):
        await abandon(node, client.call("a:echo", "first"), 'do a:echo "first"')
        second = asyncio.create_task(client.call("a:echo", "second"))
        await deliver(node, seen)
        assert node.requests[-1] == 'do a:echo "first"'
        node.send('done a:echo ["first",{}]')
        assert await second == "second"


async def test_a_request_behind_an_unanswered_one_says_that_it_was_not_sent(monkeypatch):
    monkeypatch.setattr(link, "TURN_WAIT", 0.01)
    node = scripted(description=NODE | {"timeout": 1000})
    async with talking_to(node) as (client, seen):
        await abandon(node, client.write("a:target", 1), "change a:target 1.0")
        assert (await failure(client.write("a:target", 2)))[0] == "Busy"
        await deliver(node, seen, "changed a:target [1,{}]")
        assert node.requests[-1] == "change a:target 1.0"
        assert seen.value("a:target") == 1


async def test_a_request_that_is_never_answered_does_not_block_its_kind_for_good():
    node = scripted(description=NODE | {"timeout": 1e-9})
    async with talking_to(node) as (client, seen):
        await abandon(node, client.call("a:stop", None), "do a:stop")
        assert (await failure(client.call("a:stop", None)))[0] == "NotConnected"
        with pytest.raises(OSError, match='never answered "do a:stop"'):
            await seen.until(lambda: False)


async def test_silence_during_a_slow_command_spoils_the_values_but_keeps_the_link():
    node = scripted()
    async with talking_to(node, silence_timeout=1) as (client, seen):
        node.answers_pings = False
        slow = asyncio.create_task(client.call("a:echo", "x"))
        await seen.until(lambda: seen.state is State.UNKNOWN)
        assert 'silent for 1 s, during "do a:echo"' in seen.readings["a:value"].reason
        assert (seen.quality("b:status"), seen.health.state) == ("INVALID", HealthState.UNKNOWN)
        node.answers_pings = True
        node.send("update a:target [9,{}]", 'done a:echo ["y",{}]')
        assert await slow == "y"
        assert (seen.value("a:value"), seen.value("a:target")) == (1, 9)
        assert (seen.quality("b:value"), seen.health.state) == ("ALARM", HealthState.FAILED)
        assert seen.state is State.ON


async def test_silence_ends_the_link_once_the_command_that_explained_it_is_given_up():
    node = scripted()
    async with talking_to(node, silence_timeout=1) as (client, seen):
        node.answers_pings = False
        slow = asyncio.create_task(client.call("a:stop", None))
        await seen.until(lambda: seen.state is State.UNKNOWN)
        later = asyncio.create_task(client.call("a:echo", "x"))
        slow.cancel()
        with pytest.raises(TimeoutError, match="silent for 1 s"):
            await seen.until(lambda: False)
        assert "outcome unknown" in (await failure(later))[1]


async def test_a_retried_write_does_not_cut_off_a_slow_command(monkeypatch):
    monkeypatch.setattr(link, "TURN_WAIT", 0.01)
    node = scripted(description=NODE | {"timeout": 1e-9})
    async with talking_to(node) as (client, _):
        slow = asyncio.create_task(client.call("a:echo", "x"))
        await abandon(node, client.write("a:target", 1), "change a:target 1.0")
        assert (await failure(client.write("a:target", 2)))[0] == "Busy"
        node.send('done a:echo ["y",{}]')
        assert await slow == "y"


async def test_losing_the_link_fails_what_waits():
    node = scripted()
    async with talking_to(node) as (client, _):
        waiting = asyncio.create_task(client.call("a:stop", None))
        await node.asked("do a:stop")
        node.writer.close()
        reason, text = await failure(waiting)
        assert reason == "OutcomeUnknown"
        assert "outcome unknown" in text
    assert (await failure(client.write("a:target", 1)))[0] == "NotConnected"


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ('error_do a:stop ["IsBusy","moving",{}]', ("IsBusy", "moving")),
        ('error_do a:stop ["WrongType:MustBeInt","no",{},4]', ("WrongType", "no")),
        ('error_do a:stop ["BadValue"]', ("BadValue", "BadValue")),
        ('error_do  ["BadJSON","what",{}]', ("BadJSON", "what")),
        ('error_do a:stop ["do a:stop","old"]', ("ProtocolError", '"do a:stop": old')),
        ("error_do a:stop", ("ProtocolError", 'the node reports the error ""')),
    ],
)
async def test_the_error_class_is_the_reason(reply, expected):
    async with talking_to(scripted({"do a:stop": [reply]})) as (client, _):
        assert await failure(client.call("a:stop", None)) == expected


@pytest.mark.parametrize(
    ("datainfo", "argument", "sent"),
    [
        (DOUBLE, 0.0, "0.0"),
        ({"type": "int"}, 0, "0"),
        ({"type": "bool"}, False, "false"),
        (STRING, "", '""'),
        (STRING, "a\ndo m:other é ", r'"a\ndo m:other \u00e9 "'),
        ({"type": "array", "members": DOUBLE}, [], "[]"),
        ({"type": "enum", "members": {"off": 0, "on": 1}}, "off", "0"),
        (PAIR, "[0,0]", "[0,0]"),
    ],
)
async def test_arguments_reach_the_wire_and_return(datainfo, argument, sent):
    replies = {f"do m:c {sent}": [f"done m:c [{sent},{{}}]"]}
    node = ScriptedNode(report(m={"c": command(datainfo, datainfo)}), replies=replies)
    async with talking_to(node) as (client, _):
        result = await asyncio.wait_for(client.call("m:c", argument), 20)
        assert (result.tolist() if argument == [] else result) == argument


async def test_what_cannot_be_sent_or_read_back_is_refused():
    node = scripted({'do a:echo ""': ["done a:echo [5,{}]"]})
    async with talking_to(node) as (client, _):
        assert (await failure(client.write("a:target", float("nan"))))[0] == "InvalidArgument"
        assert "is not JSON" in (await failure(client.write("a:pair", "[1,")))[1]
        assert (await failure(client.write("a:value", 1)))[0] == "ReadOnly"
        assert (await failure(client.call("Read", "a:value\ndo a:stop")))[0] == "NoSuchParameter"
        assert (await failure(client.call("a:echo", "x" * MAX_MESSAGE)))[0] == "InvalidArgument"
        assert "was done, but" in (await failure(client.call("a:echo", "")))[1]
        assert node.requests[3:] == ['do a:echo ""']


async def test_writes_to_two_members_at_once_both_hold():
    replies = {
        "change a:pair [7.0,4]": ["changed a:pair [[7,4],{}]"],
        "change a:pair [7,8.0]": ["changed a:pair [[7,8],{}]"],
    }
    node = scripted(replies)
    async with talking_to(node) as (client, seen), asyncio.timeout(20):
        await asyncio.gather(client.write("a:pair.0", 7), client.write("a:pair.1", 8))
        assert seen.value("a:pair") == "[7,8]"
        await deliver(node, seen, 'error_update a:pair ["HardwareError","",{}]')
        assert "write it whole" in (await failure(client.write("a:pair.0", 1)))[1]


async def test_a_long_message_passes_and_one_past_the_limit_fails_only_its_request():
    replies = {
        'do a:echo "long"': [f'done a:echo ["{"x" * 600_000}",{{}}]'],
        'do a:echo "too"': [f'done a:echo ["{"x" * MAX_MESSAGE}",{{}}]'],
    }
    node = scripted(replies)
    async with talking_to(node) as (client, seen):
        assert len(await client.call("a:echo", "long")) == 600_000
        assert (await failure(client.call("a:echo", "too")))[0] == "BadReply"
        await deliver(node, seen, f"update a:value [{' ' * MAX_MESSAGE}7]", "update a:target [8]")
        assert (seen.quality("a:value"), seen.value("a:target")) == ("INVALID", 8)
        assert len(seen.bad_inputs) == 2


async def test_the_nodes_log_is_asked_for_and_passed_on():
    lines = ['logging  "error"', 'log a:error "no liquid"', 'log a:comlog:x "sent"']
    async with talking_to(scripted({'logging  "info"': lines}), log_level="info") as (_, seen):
        await seen.until(lambda: len(seen.messages) == 2)
        assert list(seen.messages) == [(logging.ERROR, "a: no liquid"), (logging.INFO, "a: sent")]
        assert not seen.bad_inputs


async def test_a_node_need_not_have_logging():
    refusal = {'logging  "error"': ['error_logging  ["ProtocolError","unknown",{}]']}
    node = scripted(refusal)
    async with talking_to(node, log_level="error") as (_, seen):
        await seen.until(lambda: seen.messages)
        await deliver(node, seen, "update a:value [3]")
        assert (seen.value("a:value"), list(seen.bad_inputs)) == (3, [])


async def test_the_description_is_compared_after_a_reconnection():
    node, seen = scripted(), Snapshot()
    other = ScriptedNode(report(c={"value": parameter(STRING)}), ['update c:value ["new"]'])
    async with serving(node.attend) as port:
        client = SecopClient(Options("127.0.0.1", port))
        for replies, remarks in ((node.replies, 0), (node.replies, 0), (other.replies, 1)):
            node.replies = replies
            async with seen.following(client):
                await seen.until(lambda: seen.is_connected)
            assert len(seen.messages) == remarks
    assert [name for name in seen.readings if ":" in name] == ["c:value"]


async def test_a_refused_write_or_command_is_not_sent_again():
    refusals = {
        "change a:target 7.0": ['error_change a:target ["IsBusy","moving",{}]'],
        "do a:stop": ['error_do a:stop ["IsBusy","moving",{}]'],
    }
    node = scripted(refusals)
    async with talking_to(node) as (client, seen):
        assert await failure(client.write("a:target", 7)) == ("IsBusy", "moving")
        assert await failure(client.call("a:stop", None)) == ("IsBusy", "moving")
        await deliver(node, seen)
        assert [request for request in node.requests if request in refusals] == list(refusals)
