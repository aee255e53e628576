"""Decides which event clients to disconnect, and which heartbeat connections go with them."""

import sys
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

MAX_BYTES = 256 * 2**20
MAX_BYTES_STOPPED = 32 * 2**20
STOPPED_AFTER = 5.0
_CAUGHT_UP = 1.0
"""Seconds for which a socket must have had room. It has some for a moment whenever it is read."""
_SILENT = 1.0
"""Seconds from which a client's silence is more than a wait for the processor or the network."""
_TOGETHER = 1.0
"""Seconds within which the order of two new connections means nothing."""


class Connection(NamedTuple):
    """A client's connection to the event port or the heartbeat port. A client has one of each."""

    host: str
    port: int
    is_heartbeat: bool
    descriptor: int


class Intake(NamedTuple):
    """What a client has taken from its connection."""

    silence: float
    """Seconds since it last took anything."""
    total: int
    """Bytes."""


@dataclass
class _Backlog:
    since: float
    last_full: float
    memory_before: int = sys.maxsize
    pushed_before: int = sys.maxsize
    taken_before: int = sys.maxsize


class Backlogs:
    """Estimates what is queued for clients whose sockets are full.

    ZeroMQ does not tell the size of its queues, and limits them only by the number of messages.
    So a client is charged with all that the process's memory has grown by since it fell behind.
    """

    def __init__(self) -> None:
        self._behind: dict[Connection, _Backlog] = {}

    def note(
        self, now: float, present: Collection[Connection], full: Collection[Connection]
    ) -> None:
        """Take the event connections, and those of them whose sockets are full."""
        for connection in full:
            self._behind.setdefault(connection, _Backlog(now, now)).last_full = now
        self._behind = {
            connection: backlog
            for connection, backlog in self._behind.items()
            if connection in present and now - backlog.last_full < _CAUGHT_UP
        }

    def behind(self, now: float) -> dict[Connection, float]:
        """For how many seconds each client that is behind has been so."""
        return {connection: now - backlog.since for connection, backlog in self._behind.items()}

    def to_disconnect(
        self, memory: int, pushed: int, intakes: Mapping[Connection, Intake]
    ) -> list[Connection]:
        """Choose clients, and forget them.

        `memory` is the bytes in use, and `pushed` those of all arrays and strings pushed so far.
        """
        charged, since_behind, stopped = {}, {}, []
        for connection, backlog in self._behind.items():
            silence, taken = intakes[connection]
            backlog.taken_before = min(backlog.taken_before, taken)
            since_behind[connection] = Intake(silence, taken - backlog.taken_before)
            backlog.memory_before = min(backlog.memory_before, memory)
            backlog.pushed_before = min(backlog.pushed_before, pushed)
            charged[connection] = memory - backlog.memory_before
            # Numbers do not count here. A healthy client takes none while it works off a burst.
            bulk = min(charged[connection], pushed - backlog.pushed_before)
            if silence > STOPPED_AFTER and bulk > MAX_BYTES_STOPPED:
                stopped.append(connection)
        chosen = stopped or _slowest(charged, since_behind)
        for connection in chosen:
            del self._behind[connection]
        # Memory takes a moment to fall. Until then the others must not be blamed for it.
        for backlog in self._behind.values() if chosen else ():
            backlog.memory_before = max(backlog.memory_before, memory - MAX_BYTES * 7 // 8)
        return chosen


def _slowest(
    charged: Mapping[Connection, int], intakes: Mapping[Connection, Intake]
) -> list[Connection]:
    """Find who is beyond the limit. A busy client is charged for a slower one's queue too."""
    if max(charged.values(), default=0) <= MAX_BYTES:
        return []
    suspects = [connection for connection, size in charged.items() if size > MAX_BYTES / 4]
    if (longest := max(intakes[each].silence for each in suspects)) > _SILENT:
        return [each for each in suspects if intakes[each].silence >= longest / 2]
    shares = {each: intakes[each].total / charged[each] for each in suspects}
    return [each for each in suspects if shares[each] <= min(shares.values()) + 1 / 8]


def heartbeats_of(
    client: Connection,
    first_seen: Mapping[Connection, float],
    owners: Mapping[Connection, int],
    closed: Collection[Connection],
) -> list[Connection]:
    """Find every heartbeat connection that may be that of a closed event connection's client.

    Nothing on the wire pairs the two. Missing the right one would cost a client its events, while a
    wrong one costs another client an error event. So all from the same host are taken, except
    those made at another time, and those of a process known to have its event connection still.
    """
    neighbours = {other: seen for other, seen in first_seen.items() if other.host == client.host}
    group = _made_together(client, neighbours)
    if 2 * sum(other.is_heartbeat for other in group) < len(group):
        group = list(neighbours)
    unpaired: Counter[int] = Counter()
    for other in neighbours.keys() & owners.keys() - set(closed):
        unpaired[owners[other]] += 1 if other.is_heartbeat else -1
    known = [other for other in neighbours if other in owners and unpaired[owners[other]] > 0]
    unknown = [other for other in group if other not in owners]
    return [other for other in known + unknown if other.is_heartbeat]


def _made_together(client: Connection, first_seen: Mapping[Connection, float]) -> list[Connection]:
    """Split connections at each pause in which no heartbeat connection awaits its partner."""
    group: list[Connection] = []
    awaited = 0
    for connection in sorted(first_seen, key=first_seen.__getitem__):
        if group and awaited <= 0 and first_seen[connection] - first_seen[group[-1]] > _TOGETHER:
            if client in group:
                break
            group, awaited = [], 0
        group.append(connection)
        awaited += 1 if connection.is_heartbeat else -1
    return group
