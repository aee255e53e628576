"""Noticing a peer that has fallen silent without closing its connection."""

import asyncio
from collections.abc import Callable
from typing import NoReturn

from ska_elements.model.beat import until_next
from ska_elements.parsing import values

silence_timeout = values.duration(0.1, 86400)
"""The parser of every SilenceTimeout property."""

_TICKS = 8


async def watch_silence(
    heard: Callable[[], int], ping: Callable[[], None], timeout: Callable[[], float]
) -> NoReturn:
    """Ping a quiet peer once, and raise TimeoutError within `timeout` of its last message.

    `heard` counts messages. Silence is measured in ticks, not on the clock, so that a pause
    of this process is not blamed on the peer.
    """
    last, quiet = heard(), 0
    while quiet < _TICKS - 1:
        await asyncio.sleep(until_next(timeout() / _TICKS))
        quiet = quiet + 1 if heard() == last else 0
        last = heard()
        if quiet == 1:
            ping()
    raise TimeoutError(f"the instrument has been silent for {timeout():g} s")
