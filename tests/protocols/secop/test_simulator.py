import asyncio
import json
import sys
import time

import pytest

from ska_elements.model import ElementError
from ska_elements.protocols.secop.simulator import simulate
from tests.protocols.secop.peers import connected

FRAPPY_CLIENT = """
import sys
from frappy.client import SecopClient
client = SecopClient(sys.argv[1], None)
client.connect()
client.setParameter("cryo", "target", 300)
print(int(client.getParameter("cryo", "status").value[0]))
client.execCommand("cryo", "stop")
print(int(client.getParameter("cryo", "status").value[0]))
print(client.getParameter("types", "scaled").value)
print(len(client.getParameter("types", "matrix").value))
client.disconnect()
"""


@pytest.fixture
async def simulator():
    async with simulate() as running:
        yield running


async def test_frappys_client_drives_it(simulator):
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", FRAPPY_CLIENT, f"127.0.0.1:{simulator.port}", stdout=-1
    )
    assert (await process.communicate())[0].split() == [b"300", b"100", b"125.5", b"2"]


async def test_the_cryostat_reaches_its_target(simulator):
    async with connected(simulator.port, log_level="info") as (client, seen):
        await client.write("cryo:ramp", 6000)
        await client.write("cryo:target", 40)
        assert seen.quality("cryo:value") == "CHANGING"
        await seen.until(lambda: seen.quality("cryo:value") == "VALID")
        assert seen.value("cryo:value") == pytest.approx(40, abs=0.01)
        assert [text for _, text in seen.messages] == ["cryo: driving to 40 K"]
        assert not seen.bad_inputs


@pytest.mark.parametrize(
    ("request_line", "error"),
    [
        ("change cryo:target 1000", "RangeError"),
        ('change cryo:target "x"', "WrongType"),
        ("change types:_array [1,null]", "WrongType"),
        ("change cryo:target {", "BadJSON"),
        ("change cryo:value 1", "ReadOnly"),
        ("read x:value", "NoSuchModule"),
        ("read cryo:stop", "NoSuchParameter"),
        ("do cryo:go", "NoSuchCommand"),
        ("do cryo:stop 1", "WrongType"),
        ("meas:volt?", "ProtocolError"),
        pytest.param("x" * 70_000, "ProtocolError", id="too long"),
    ],
)
async def test_refusals(simulator, request_line, error):
    reader, writer = await asyncio.open_connection("127.0.0.1", simulator.port)
    writer.write(request_line.encode() + b"\r\n")
    action, _, data = (await reader.readline()).split(b" ", 2)
    writer.close()
    assert (action[:6], json.loads(data)[0]) == (b"error_", error)


async def test_faults_and_clearing_them(simulator):
    async with connected(simulator.port) as (client, seen):
        await client.call("faults:_status", "ERROR")
        await client.call("faults:_fail", "cryo:ramp")
        await client.call("faults:_send", "nonsense")
        assert (seen.health.state.name, seen.quality("cryo:ramp")) == ("FAILED", "INVALID")
        assert len(seen.bad_inputs) == 1
        with pytest.raises(ElementError, match="no parameter"):
            await client.call("faults:_fail", "cryo:nothing")

        await client.call("faults:_skew", 3600)
        await seen.until(lambda: any("clock is ahead" in text for _, text in seen.messages))
        await client.call("faults:_delay", 0.2)
        before = time.monotonic()
        await client.call("faults:_clear", None)
        assert time.monotonic() - before > 0.19
        assert (seen.health.state.name, seen.quality("cryo:ramp")) == ("OK", "VALID")


@pytest.mark.parametrize(
    ("fault", "argument", "cause"),
    [("hang", 60, "silent"), ("drop", None, "closed"), ("rebuild", None, "closed")],
)
async def test_faults_that_end_the_link(simulator, fault, argument, cause):
    async with connected(simulator.port, silence_timeout=1) as (client, seen):
        await client.call(f"faults:_{fault}", argument)
        with pytest.raises(OSError, match=cause):
            await seen.until(lambda: False)
    assert ("helium" in simulator.modules) == (fault == "rebuild")
