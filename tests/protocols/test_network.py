import asyncio

import pytest

from ska_elements.protocols.network import connect, host_port
from tests.harness import free_port


def test_an_ipv6_host_goes_in_brackets():
    assert [host_port(host, 5) for host in ("::1", "rx")] == ["[::1]:5", "rx:5"]


async def test_a_refusal_names_the_address_and_the_cause():
    port = free_port()
    with pytest.raises(ConnectionRefusedError) as caught:
        await connect(asyncio.Protocol(), "127.0.0.1", port, 20)
    assert str(caught.value) == f"cannot connect to 127.0.0.1:{port}: Connection refused"
