"""Confirms the values of quiet parameters, and polls those that change without an update."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable
from typing import NoReturn

from ska_elements.model import ElementError
from ska_elements.protocols.client import Sink
from ska_elements.protocols.confirmation import GRACE
from ska_elements.protocols.secop.codec import Message
from ska_elements.protocols.secop.link import Link
from ska_elements.protocols.secop.mirror import CachedParameter, Mirror
from ska_elements.protocols.secop.options import Options

_MOST_UNANSWERED = 2
_LONGEST_WAIT = 10.0


class Monitor:
    """Reads one parameter at a time: SECoP has no batched read, and a node may be slow."""

    def __init__(self, link: Link, mirror: Mirror, sink: Sink, options: Options) -> None:
        self._link, self._mirror, self._sink, self._options = link, mirror, sink, options
        self._polled: list[CachedParameter] = []

    async def keep_confirming(self) -> NoReturn:
        """Read the parameters that have had no update for a period."""
        period = self._options.confirm_period
        counts = {cached: cached.updates for cached in self._mirror.followed()}
        while True:
            await asyncio.sleep(period - GRACE * period)
            followed = self._mirror.followed()
            quiet = [c for c in followed if c.updates == counts.get(c) and not c.polled]
            counts = {cached: cached.updates for cached in followed}
            changed = await self._read(cached for cached in quiet if not cached.must_read)
            await asyncio.sleep(GRACE * period)
            if silent := [cached for cached in changed if cached.updates == counts[cached]]:
                self._polled += silent
                self._mirror.mark_polled(silent)
                self._sink.log(
                    logging.WARNING,
                    f"Polling {len(silent)} more of the parameters, such as "
                    f"{silent[0].parameter.name}, because they changed without an update",
                )

    async def keep_polling(self) -> NoReturn:
        """Read the parameters whose updates have proved false."""
        while True:
            await asyncio.sleep(self._options.poll_period)
            await self._read(
                cached
                for cached in self._polled
                if not cached.must_read and self._mirror.follows(cached)
            )

    async def _read(self, cache: Iterable[CachedParameter]) -> list[CachedParameter]:
        """Return those that had changed. One that is not answered turns INVALID."""
        changed, unanswered = [], 0
        for cached in cache:
            before, updates = cached.wire, cached.updates
            # Each would cost a time-out, so a node that ignores reads loses the rest at once.
            if unanswered < _MOST_UNANSWERED and await self._ask(cached):
                unanswered = 0
                if cached.wire != before and not cached.error:
                    changed.append(cached)
            elif cached.updates == updates:
                unanswered += 1
                self._mirror.invalidate_unconfirmed(
                    cached, "the node sends no update, and does not answer read"
                )
        return changed

    async def _ask(self, cached: CachedParameter) -> bool:
        name = cached.parameter.name
        # A request that the node ignores must not be repeated, as that ends the link.
        if ("read", name) in self._link.awaited("read"):
            return self._link.is_busy
        cached.confirming = True
        try:
            with contextlib.suppress(ElementError):  # The mirror has taken an error reply.
                async with asyncio.timeout(min(self._link.reply_timeout, _LONGEST_WAIT)):
                    await self._link.request(Message("read", name))
        except TimeoutError:
            return False
        finally:
            cached.confirming = False
        return True
