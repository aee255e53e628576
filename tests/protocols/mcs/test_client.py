import asyncio
import math
import time

import pytest

from ska_elements.model import ElementError, HealthState, Quality, State
from ska_elements.protocols.mcs.client import McsClient
from tests.protocols.mcs.peer import Peer, following, mib_of, reason, value


def quality(seen, name):
    return seen.readings[name].quality


async def test_the_reserved_entries_need_no_configuration_and_no_png():
    async with Peer(VERSION=b"0.5   ") as peer, following(peer.options()) as (_, seen):
        await seen.until(lambda: len(seen.readings) == 6)
        names = ("SUMMARY", "SUBSYSTEM", "VERSION")
        assert [value(seen, name) for name in names] == ["NORMAL", "SHL", "0.5"]
        assert {request.raw[:9] for request in peer.requests} == {b"SHLMCSRPT"}
        raw = peer.requests[0].raw
        sent = (int(raw[22:28]) - 40587) * 86400 + int(raw[28:37]) / 1000
        assert 0 <= time.time() - sent < 60


async def test_silent_rejected_unknown_and_garbled_entries_fail_alone_and_recover(tmp_path):
    mib = mib_of(tmp_path, "entries: {'E{1..5}': float}")
    peer = Peer(E1=None, E3=b"UNK", E4=b"warm", E5=b"5")
    async with peer, following(peer.options(), mib, request_timeout=1) as (_, seen):
        await seen.until(lambda: reason(seen, "E1") and value(seen, "E5") == 5)
        assert [reason(seen, f"E{n}") for n in (1, 2, 3, 4)] == [
            "no reply in 1 s",
            "rejected: no such entry",
            "the subsystem does not know the value",
            "'warm' is not of type float",
        ]
        assert seen.health.state is HealthState.OK
        peer.values |= {f"E{n}": b"%d" % n for n in (1, 2, 3, 4)}
        await seen.until(lambda: all(value(seen, f"E{n}") == n for n in (1, 2, 3, 4)))


async def test_stray_datagrams_are_counted_and_land_nowhere(tmp_path):
    mib = mib_of(tmp_path, "entries: {A: int, B: int}")
    peer = Peer(A=None, B=b"2")
    async with (
        peer,
        following(peer.options(), mib, poll_period=1000, request_timeout=10) as (_, seen),
    ):
        request = await peer.next(b"A")
        peer.reply(request, b"90", name=b"ASP")
        peer.reply(request, b"91", to=b"TNG")
        peer.reply(request, b"92", type=b"PNG")
        peer.reply(request, b"93", reference=7)
        peer.reply(request, b"94", reference=999_999_999)  # Unsolicited, which is no fault.
        peer.send(peer.frame(request, b"95"), source="127.0.0.2")
        peer.send(peer.frame(request, b"96")[:-1])
        peer.reply(await peer.next(b"B"), b"97")
        peer.reply(request, b"1")
        peer.reply(request, b"98")
        await seen.until(lambda: any("b'98'" in what for what in seen.bad_inputs))
        assert (value(seen, "A"), value(seen, "B")) == (1, 2)
        assert len(seen.bad_inputs) == 8
        assert any("at 127.0.0.2" in what for what in seen.bad_inputs)


async def test_the_answer_to_our_own_retry_is_neither_used_nor_blamed(tmp_path):
    mib = mib_of(tmp_path, "entries: {A: int}")
    peer = Peer(A=None)
    async with (
        peer,
        following(peer.options(), mib, poll_period=1000, request_timeout=10) as (_, seen),
    ):
        peer.reply(await peer.next(b"A", 2), b"2")
        peer.reply(await peer.next(b"A", 1), b"1")
        peer.send(b"the end")
        await seen.until(lambda: seen.bad_inputs)
        assert value(seen, "A") == 2
        assert ["malformed" in what for what in seen.bad_inputs] == [True]


async def test_a_reply_after_the_time_out_is_not_used(tmp_path):
    mib = mib_of(tmp_path, "entries: {A: int}")
    async with (
        Peer(A=None) as peer,
        following(peer.options(), mib, request_timeout=0.3) as (_, seen),
    ):
        await seen.until(lambda: reason(seen, "A"))
        peer.reply(await peer.next(b"A"), b"77")
        await seen.until(lambda: any("late" in x and "b'77'" in x for x in seen.bad_inputs))
        assert quality(seen, "A") is Quality.INVALID


async def test_summary_and_info_drive_state_health_and_the_named_entries(tmp_path):
    mib = mib_of(tmp_path, "entries: {A: int, B: a3, C: int}\nbranches: {TREE: [B]}")
    peer = Peer(A=b"1", B=b"2", C=b"3")
    async with peer, following(peer.options(), mib, poll_period=1000) as (_, seen):
        peer.summary = b"WARNING"
        peer.values |= {"INFO": b"A TREE GHOST! 0x0D! C is warm", "A": b"99"}
        await seen.until(lambda: value(seen, "A") == 99)
        assert [quality(seen, name).name for name in ("SUMMARY", "A", "B", "C")] == [
            *("WARNING", "WARNING", "WARNING", "VALID")
        ]
        assert (seen.state, seen.health.state) == (State.ALARM, HealthState.DEGRADED)
        assert "C is warm" in seen.health.reasons[0]

        peer.summary, peer.values["INFO"] = b"ERROR", b"C! too hot"
        peer.reply(peer.requests[0], reference=999_999_999)
        await seen.until(lambda: quality(seen, "C") is Quality.ALARM)
        assert (quality(seen, "A"), seen.health.state) == (Quality.VALID, HealthState.FAILED)

        peer.summary = b"NORMAL"  # INFO stays as it was, and now means nothing.
        await seen.until(lambda: seen.health.state is HealthState.OK)
        assert {quality(seen, name) for name in "ABC"} == {Quality.VALID}


@pytest.mark.parametrize(
    ("summary", "state", "health"),
    [
        (b"BOOTING", State.INIT, HealthState.UNKNOWN),
        (b"SHUTDWN", State.OFF, HealthState.DEGRADED),
        (b"SHTDOWN", State.OFF, HealthState.DEGRADED),
        (b"NULL", State.UNKNOWN, HealthState.UNKNOWN),
    ],
)
async def test_a_subsystem_that_stops_running_is_read_afresh(summary, state, health):
    async with Peer() as peer, following(peer.options(), poll_period=1000) as (_, seen):
        peer.summary, peer.values["VERSION"] = summary, b"new"
        peer.reply(peer.requests[0], reference=999_999_999)
        await seen.until(lambda: value(seen, "VERSION") == "new")
        assert (seen.state, seen.health.state) == (state, health)


@pytest.mark.parametrize("info", [b"x", None])
async def test_the_summary_is_followed_even_if_it_cannot_be_asked_for(info):
    peer = Peer(INFO=info)
    async with peer, following(peer.options(), request_timeout=0.3) as (_, seen):
        peer.values["SUMMARY"], peer.summary = None, b"ERROR"
        await seen.until(lambda: value(seen, "SUMMARY") == "ERROR")
        assert seen.health.state is HealthState.FAILED


async def test_references_go_on_from_their_file_and_polling_does_without_one(tmp_path):
    path, bound = tmp_path / "references.json", int((time.time() + 3600) * 10_000)
    path.write_text(f'{{"version": 1, "bound": {bound}}}')
    async with Peer() as peer, following(peer.options(), reference_file=path):
        assert peer.requests[0].reference == (bound + 1) % 999_999_998 + 1
    async with Peer() as peer, following(peer.options(), reference_file=path / "x") as (_, seen):
        assert "references may repeat" in seen.messages[0][1]
        assert seen.health.state is HealthState.OK and "may repeat" in seen.health.reasons[0]


async def test_a_damaged_references_file_degrades_health_until_the_next_client(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("ska_elements.protocols.mcs.session.NOTE_PERIOD", 0.01)
    (path := tmp_path / "references.json").write_text("")
    for state in (HealthState.DEGRADED, HealthState.OK):
        async with Peer() as peer, following(peer.options(), reference_file=path) as (_, seen):
            replaced = path.read_text()
            await seen.until(lambda old=replaced: path.read_text() != old)
            peer.values["VERSION"] = b"new"
            await seen.until(lambda: value(seen, "VERSION") == "new")
            assert seen.health.state is state


async def test_the_clock_offset():
    async with Peer() as peer, following(peer.options()) as (client, seen):
        days, seconds = divmod(time.time() + 3 * 86400, 86400)
        peer.stamp = b"%6d%9d" % (days + 40587, seconds * 1000)
        await seen.until(lambda: abs(client.clock_meter.bounds()[""].offset - 3 * 86400) < 30)
        peer.stamp = b" 61000999999999"
        await seen.until(lambda: not client.clock_meter.bounds())


async def test_a_spectrum_survives_a_missing_member(tmp_path):
    mib = mib_of(tmp_path, "entries: {'T{1..3}': {type: i2sr, spectrum: t}, T1: {max_alarm: 50}}")
    peer = Peer(T1=b"\0\1", T2=b"\0 ", T3=b"\xff\xff")
    async with peer, following(peer.options(), mib) as (_, seen):
        await seen.until(lambda: value(seen, "t") == [1, 32, -1])
        assert quality(seen, "t") is Quality.VALID
        del peer.values["T2"]
        await seen.until(lambda: quality(seen, "t") is Quality.WARNING)
        assert math.isnan(value(seen, "t")[1]) and value(seen, "t")[::2] == [1, -1]
        peer.values["T1"] = b"\1\0"
        await seen.until(lambda: quality(seen, "t") is Quality.ALARM)
        del peer.values["T1"], peer.values["T3"]
        await seen.until(lambda: quality(seen, "t") is Quality.INVALID)


@pytest.mark.parametrize("trouble", [{"C22": b"PRR7"}, {"C22": None}, {}])
async def test_a_branch_is_read_whole_until_that_fails(tmp_path, trouble):
    mib = mib_of(tmp_path, "entries: {D: a3, E: {type: int, width: 2}}\nbranches: {C22: [D, E]}")
    peer = Peer(C22=b"PRR 7", D=b"ONE", E=b"8")
    async with peer, following(peer.options(), mib, request_timeout=1) as (_, seen):
        await seen.until(lambda: (value(seen, "D"), value(seen, "E")) == ("PRR", 7))
        assert not peer.asked(b"D")
        del peer.values["C22"]
        peer.values |= trouble
        await seen.until(lambda: (value(seen, "D"), value(seen, "E")) == ("ONE", 8))
        assert "branch C22" in seen.messages[-1][1]


async def test_excluded_entries_are_not_polled_but_health_still_is(tmp_path):
    mib = mib_of(tmp_path, "entries: {A: {name: kept}, B: int}")
    peer = Peer(A=b"1", B=b"2")
    async with peer, following(peer.options(), mib, lambda name: name == "kept") as (_, seen):
        peer.summary = b"ERROR"
        await seen.until(lambda: seen.health.state is HealthState.FAILED)
        assert {request.data for request in peer.requests} == {b"SUMMARY", b"INFO", b"A"}


@pytest.mark.parametrize(
    ("operation", "argument", "kind", "data", "result"),
    [
        ("Ping", None, b"PNG", b"", "NORMAL"),
        ("Request", "PWR 101ON ", b"PWR", b"101ON ", "ok"),
        ("Request", "UP", b"UP ", b"", "ok"),
        ("RequestBinary", ("DRX", b"\0 \xff "), b"DRX", b"\0 \xff ", list(b"ok ")),
        ("Shutdown", "", b"SHT", b"", None),
        ("Shutdown", "restart scram", b"SHT", b"SCRAM RESTART", None),
    ],
)
async def test_commands_reach_the_wire_exactly(operation, argument, kind, data, result):
    async with Peer() as peer, following(peer.options(), allow_shutdown=True) as (client, _):
        call = asyncio.create_task(client.call(operation, argument))
        request = await peer.next(kind)
        peer.reply(request, b"ok ")
        assert (request.data, int(request.raw[18:22])) == (data, len(data))
        assert await call == result


async def test_refused_commands_say_why_and_send_nothing():
    async with Peer() as peer, following(peer.options()) as (client, _):
        for operation, argument, cause in [
            ("Shutdown", "", "AllowShutdown"),
            ("Request", "sht SCRAM", "AllowShutdown"),
            ("RequestBinary", ("SHT", b""), "AllowShutdown"),
            ("Shutdown", "NOW", "SCRAM RESTART"),
            ("Request", "TMP72", "not a command type"),
            ("Request", "TMP 72°", "not ASCII"),
            ("RequestBinary", ("BAM", bytes(8155)), "limit of 8154"),
            ("Report", "NOPE", "^no such entry$"),
        ]:
            with pytest.raises(ElementError, match=cause):
                await client.call(operation, argument)
        assert {request.type for request in peer.requests} == {b"RPT"}
    with pytest.raises(ElementError, match="INI was not sent"):
        await client.call("Request", "INI")
    with pytest.raises(ElementError, match="INI was not sent"):
        await McsClient(peer.options()).call("Request", "INI")


async def test_a_read_is_sent_again_and_a_control_command_never():
    async with Peer() as peer, following(peer.options(), request_timeout=2) as (client, seen):
        ping = asyncio.create_task(client.call("Ping", None))
        control = asyncio.create_task(client.call("Request", "INI"))
        peer.reply(await peer.next(b"PNG", 2))
        assert await ping == "NORMAL"
        with pytest.raises(ElementError, match="outcome unknown"):
            await control
        (request,) = peer.asked(b"INI")
        peer.reply(request, b"0x07! busy", verdict=b"R")
        await seen.until(lambda: any("'INI'" in x and "rejected" in x for x in seen.bad_inputs))


async def test_closing_the_link_fails_a_waiting_command():
    async with Peer() as peer:
        async with following(peer.options(), request_timeout=10) as (client, _):
            control = asyncio.create_task(client.call("Request", "INI"))
            await peer.next(b"INI")
        with pytest.raises(ElementError, match="link was lost; outcome unknown"):
            await control


async def test_a_dead_subsystem_is_noticed_whatever_the_period_and_whatever_else_arrives():
    async with (
        Peer() as peer,
        following(peer.options(), poll_period=86400, request_timeout=0.1) as (_, seen),
    ):
        peer.is_dead = True

        async def babble():
            while True:
                peer.reply(peer.requests[0])
                await asyncio.sleep(0.1)

        noise = asyncio.create_task(babble())
        with pytest.raises(TimeoutError, match=r"SHL at 127.0.0.1:\d+ has not replied for 3.1 s"):
            await seen.until(lambda: False)
        noise.cancel()
