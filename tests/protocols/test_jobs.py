import asyncio

import pytest

from ska_elements.protocols.concurrency import until_one_ends


async def test_the_first_failure_is_raised_as_it_is_once_the_others_have_ended():
    ended = []

    async def lasting():
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            ended.append(True)

    async def failing():
        raise ConnectionError("gone")

    with pytest.raises(ConnectionError, match="gone"):
        await until_one_ends(lasting(), failing())
    assert ended
