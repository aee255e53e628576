"""The optional messages, against a node that someone else wrote."""

import logging

from tests.harness import Process, free_port, wait_for_port
from tests.protocols.secop.peers import connected, frappy_command


async def test_frappy_activates_one_module_and_sends_its_log(tmp_path):
    port = free_port()
    frappy = Process(frappy_command(tmp_path, port, "cryo", "level"), tmp_path / "log")
    try:
        wait_for_port(port)
        wanted = connected(port, lambda name: name.startswith("level:"), log_level="debug")
        async with wanted as (client, seen):
            await seen.until(lambda: any(text.startswith("cryo: PID") for _, text in seen.messages))
            assert seen.messages[-1][0] == logging.DEBUG
            assert seen.quality("level:value") == "VALID"
            assert await client.call("Read", "cryo:target") == "40.0"
            assert not seen.bad_inputs
    finally:
        frappy.kill()
