"""The console's server, without a browser."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import pytest
from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.console.server import MAX_TABS
from ska_elements.model import ControlMode
from tests.console import devices
from tests.console.serving import TOKEN, Console
from tests.harness import PATIENCE, wait_until

PLAIN, RIG, TYPES = (f"lab/test/{name}" for name in ("plain", "rig", "types"))
MORE = ("plot", "value", "subarray")


def test_only_a_fresh_signed_request_from_our_own_page_is_carried_out(site):
    devices.start(site, plain="Plain", hidden="Plain")
    console, plain = Console(site, "--exclude", "*/hidden"), site.proxy(PLAIN)
    console.wait_for_device(PLAIN)

    def write(**changes):
        return console.act("write", PLAIN, "value", "5", **changes)

    rebound = {"Host": "other.example", "Origin": "http://other.example"}
    for headers in ({"Origin": "http://other.example"}, {"Origin": None}, rebound):
        assert write(headers=headers)[0] == 403
    assert console.request("GET", "/", Host="other.example")[0] == 403
    assert write(headers={"X-Forwarded-For": "192.0.2.9"})[0] == 403
    assert "give your name" in write(user=" ")[1]
    assert "out of date" in write(drawn=time.time() - 60)[1]
    assert "256 KiB" in write(comment="x" * 300_000)[1]
    for targets in ({}, [], {PLAIN: "value"}, {PLAIN: [1]}, {PLAIN: ["value", "value"]}):
        assert "not an action" in write(targets=targets)[1]
    for body in ("", "[]", "[" * 10**5, b"\xff"):
        assert console.request("POST", "/actions", body, Origin=console.origin)[0] == 400
    for name in ("lab/test/hidden", "dserver/elementserver/one", site.full_name(PLAIN)):
        assert "not a device of this console" in console.act("command", name, "Init")[1]
    assert plain.value == 1

    assert write(user="day\x1b[2J shift") == (200, "Done.")
    assert plain.value == 5
    console.process.wait_for(f"day\\x1b[2J shift at 127.0.0.1: write {PLAIN} value with '5': Done.")
    assert "frame-ancestors 'none'" in console.request("GET", "/")[2]["Content-Security-Policy"]
    asyncio.run(use_sockets(console))
    assert console.process.stop() == 0
    assert "Traceback" not in console.process.output


async def use_sockets(console):
    async with aiohttp.ClientSession() as session:

        async def connect(origin=console.origin):
            return await session.ws_connect(f"{console.address}frames", origin=origin)

        for origin in ("http://other.example", None):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await connect(origin)
        tabs = [await connect() for _ in range(MAX_TABS + 1)]
        assert "already serves" in (await tabs.pop().receive(PATIENCE)).extra
        tab = tabs[0]
        assert await tab.receive_json(timeout=PATIENCE) == {"needsToken": False}
        odd = "from=-1&before=nan&until=1e999&show=%00&name=%ff&plot=x&span=x&level=x&names=,x,/"
        for page in ("overview", "alarms", "journal", "figures", "device", "logs", "none", *MORE):
            await tab.send_json({"view": f"page={page}&{odd}", "stamp": page})
            frame = await tab.receive_json(timeout=PATIENCE)
            assert frame["stamp"] == page
            assert "cannot be drawn" not in json.dumps(frame)
        await tab.send_str("[]")
        assert (await tab.receive(PATIENCE)).data == aiohttp.WSCloseCode.UNSUPPORTED_DATA


def test_values_of_each_form_reach_the_device_and_local_stops_a_proxied_browser(site, tmp_path):
    server = devices.start(site, plain="Plain", rig="Rig", types="Types")
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    console = Console(site, "--token-file", tmp_path / "token")
    console.wait_for_device(RIG, token=TOKEN)
    rig, types = site.proxy(RIG), site.proxy(TYPES)

    def act(*arguments, **fields):
        return console.act(*arguments, token=TOKEN, **fields)[1]

    assert console.act("command", PLAIN, "Off") == (403, "the token is wrong")
    assert act("command", TYPES, "Pair", '[[1], ["a"]]') == "Done.\n[1]\na"
    assert act("command", TYPES, "Same", "MOVING") == "Done.\nMOVING"
    assert act("command", TYPES, "Not", "true") == "Done.\nFalse"
    assert act("write", TYPES, "frame", "1 2 3\n4 5 6") == act("write", TYPES, "wave", "7, 8")
    assert (types.frame.tolist(), types.wave.tolist()) == ([[1, 2, 3], [4, 5, 6]], [7, 8])
    assert act("write", TYPES, "wave", "70000") == f"{TYPES}: 70000 is not between -32768 and 32767"
    assert "not found" in act("command", TYPES, "Missing")

    remote = {"headers": {"X-Forwarded-For": "192.0.2.9"}}
    assert act("write", RIG, "controlMode", "LOCAL", **remote) == "Done."
    refusal = f"{RIG}: controlMode is LOCAL, and 192.0.2.9 through 127.0.0.1 is remote"
    assert act("write", RIG, "controlMode", "REMOTE", **remote) == refusal
    assert act("command", RIG, "Init", **remote) == refusal
    assert rig.controlMode == ControlMode.LOCAL
    assert act("command", PLAIN, "Off", **remote) == act("write", RIG, "plain", "3") == "Done."

    with ThreadPoolExecutor() as pool:
        answer = pool.submit(act, "command", RIG, "Wait", str(tmp_path / "never"))
        wait_until(lambda: rig.note == "waiting")
        server.kill()
        assert "the outcome is unknown" in answer.result()
    assert "unknown" not in act("command", PLAIN, "On")


@pytest.mark.parametrize("text", ["", "short", "two words that are long enough"])
def test_a_weak_token_is_refused(tmp_path, text):
    (tmp_path / "token").write_text(text)
    result = CliRunner().invoke(main, ["console", "--token-file", str(tmp_path / "token")])
    assert result.exit_code == 1
    assert "token: a token is one word of at least 16 characters" in result.output
