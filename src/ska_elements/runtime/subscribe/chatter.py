"""Finds the attributes whose events are putting everything further and further behind."""

import math

from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.subscribe.link import Link
from ska_elements.runtime.subscribe.liveness import PING_PERIOD
from ska_elements.runtime.subscribe.transit import Transit

CHATTER = 50
"""Events a second, as they were sent, from which an attribute can be the cause of a lag."""
_SHED_AT = 2.0
"""The growing lag, in seconds, at which such an attribute is polled instead."""


class Chatter:
    """Compares one session's lag from ping to ping."""

    def __init__(self, transit: Transit, inbox: Inbox) -> None:
        self._transit, self._inbox = transit, inbox
        self.behind: dict[Link, float] = {}
        """The lag at the last ping, for each attribute that chattered."""
        self._reached: dict[Link, float] = {}
        """When the last event before that ping happened, for each attribute that had some."""

    def to_shed(self, arrivals: dict[Link, int], now: float) -> list[Link]:
        """Take the counts of events since the last ping, and name what is to be polled instead."""
        chattering = self._chattering(arrivals)
        before, delay = self.behind, self._transit.delay(now)
        backlogs = self._inbox.backlogs(now) if chattering else {}
        self.behind = {link: max(delay, backlogs.get(link.channel, 0)) for link in chattering}
        return [
            link
            for link, lag in self.behind.items()
            if _SHED_AT < before.get(link, 0) < lag and not link.channel.keeps_history
        ]

    def _chattering(self, arrivals: dict[Link, int]) -> list[Link]:
        """Go by when the events happened, since a starved process receives few in a second."""
        before = self._reached
        self._reached = {link: link.channel.clock.happened for link in arrivals}
        spans = {link: self._reached[link] - before.get(link, -math.inf) for link in arrivals}
        return [
            link
            for link, count in arrivals.items()
            if count > 1 and count >= CHATTER * min(spans[link], PING_PERIOD)
        ]
