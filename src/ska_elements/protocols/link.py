"""Keeps a client connected."""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from typing import NoReturn

from ska_elements.protocols.client import Client, Sink

FIRST_PAUSE = 0.25
LONGEST_PAUSE = 5.0
_STABLE = 10.0
"""A link that lasted this long starts the pauses afresh; one that keeps dropping does not."""

_log = logging.getLogger(__name__)


async def keep_connected(client: Client, sink: Sink, lost: Callable[[str], None]) -> NoReturn:
    """Run a client for ever, telling `lost` why each connection ended."""
    pause = FIRST_PAUSE
    while True:
        started = time.monotonic()
        try:
            await client.run(sink)
            lost("the link was closed")
        except OSError as error:
            lost(str(error) or type(error).__name__)
        except Exception as error:
            _log.exception("a protocol client failed")
            lost(f"internal error: {error!r}")
        if time.monotonic() - started > _STABLE:
            pause = FIRST_PAUSE
        # At random, so that an instrument's clients do not all return in the same instant.
        await asyncio.sleep(pause * random.uniform(0.7, 1))
        pause = min(2 * pause, LONGEST_PAUSE)
