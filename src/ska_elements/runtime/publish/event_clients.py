"""Disconnects a client whose unsent events take too much memory, in a way that it notices.

Tango's client never reconnects its event socket while heartbeats come. With the heartbeat
connection closed too, it reports an error within 20 s, subscribes again, and reads every value.
"""

import functools
import logging
import os
import threading
import time

from ska_elements.model.beat import until_next
from ska_elements.runtime.publish import event_sockets, publisher
from ska_elements.runtime.publish.backlog import MAX_BYTES, Backlogs, Connection, heartbeats_of
from ska_elements.runtime.worker import start_thread

_PERIOD, _CALM_PERIOD = 0.2, 1.0
_REPORTED_AFTER = 10.0
_LEAST_EVENT = 256
"""Bytes that an event takes in a client's queue, apart from its content."""

_log = logging.getLogger(__name__)
_started = threading.Lock()
_disconnected = 0


def lift_message_limit() -> None:
    """Let our limit on bytes come before ZeroMQ's on messages. Call this before the server starts.

    Beyond ZeroMQ's, events are dropped uncounted, and a client can be left with a stale value.
    """
    os.environ.setdefault("TANGO_DS_EVENT_BUFFER_HWM", str(2 * MAX_BYTES // _LEAST_EVENT))


def disconnected() -> int:
    """How many clients this process has disconnected."""
    return _disconnected


def watch(event_port: int, heartbeat_port: int) -> None:
    """Start watching the clients of these ports, unless that is being done."""
    if _started.acquire(blocking=False):
        start_thread("event clients", _Watch(event_port, heartbeat_port).run)


class _Watch:
    def __init__(self, event_port: int, heartbeat_port: int) -> None:
        self._clients = event_sockets.Clients(event_port, heartbeat_port)
        self._backlogs = Backlogs()
        self._present: list[Connection] = []
        self._first_seen: dict[Connection, float] = {}
        self._reported: set[Connection] = set()

    def run(self) -> None:
        while True:
            before, is_in_bulk = self._present, publisher.in_bulk.is_set()
            publisher.in_bulk.clear()
            try:
                self._look(is_in_bulk)
            except Exception as error:  # Out of descriptors or threads, say. The watch must go on.
                _log.warning("the event clients could not be checked: %s", error)
                time.sleep(5)
            if self._present is before:
                publisher.in_bulk.wait(until_next(_CALM_PERIOD))
            else:
                time.sleep(until_next(_PERIOD))

    def _look(self, is_in_bulk: bool) -> None:
        now = time.monotonic()
        present = self._clients.present(
            now, is_urgent=is_in_bulk or bool(self._backlogs.behind(now))
        )
        if present is self._present:
            return  # No search was made, so nobody is full or behind.
        self._present = present
        self._first_seen = {each: self._first_seen.get(each, now) for each in present}
        events = {each for each in present if not each.is_heartbeat}
        self._backlogs.note(now, events, event_sockets.full(events))
        behind = self._backlogs.behind(now)
        late = {each for each, seconds in behind.items() if seconds > _REPORTED_AFTER}
        for each in late - self._reported:
            _log.warning("the client at %s:%d is not keeping up with its events", *each[:2])
        self._reported = late
        if behind:
            memory = event_sockets.allocated() - publisher.unpushed_bytes()
            intakes = {each: event_sockets.intake(each) for each in behind}
            if chosen := self._backlogs.to_disconnect(memory, publisher.pushed_bytes(), intakes):
                for client in chosen:
                    event_sockets.disconnect(client)
                start_thread("heartbeats", functools.partial(_tell, chosen, self._first_seen))


def _tell(clients: list[Connection], first_seen: dict[Connection, float]) -> None:
    """Close disconnected clients' heartbeat connections, and say who they were."""
    global _disconnected
    owners = event_sockets.owners(first_seen)
    for client in clients:
        for heartbeat in heartbeats_of(client, first_seen, owners, clients):
            event_sockets.disconnect(heartbeat)
        _log.warning(
            "disconnected the client at %s:%d%s, which was too far behind with its events",
            client.host,
            client.port,
            f" (process {owners[client]})" if client in owners else "",
        )
    _disconnected += len(clients)
