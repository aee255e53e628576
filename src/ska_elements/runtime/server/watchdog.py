"""Notices what is stuck in a server that still answers Tango's ping, and tells whoever asks.

A thread that holds the GIL stops this module too. Then `CheckServer` and the HTTP endpoint do not
answer, which says as much.
"""

import faulthandler
import logging
import os
import time
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from ska_elements.model.beat import until_next
from ska_elements.runtime import loop
from ska_elements.runtime.publish import publisher
from ska_elements.runtime.running_time import RunningTime
from ska_elements.runtime.server.switching import SwitchInterval
from ska_elements.runtime.worker import start_thread

PATIENCE = 10.0
"""Seconds of running time after which one piece of work counts as stuck."""
_PERIOD = 2.0

_log = logging.getLogger(__name__)


class Work(NamedTuple):
    """Something that is in hand. It is the same work for as long as it compares equal."""

    what: str
    token: Hashable = None
    patience: float | None = None


watched: dict[int, Callable[[], Iterator[Work]]] = {}
"""How to ask each device what it has in hand, by the object's id."""
_stuck: list[str] = []


def stuck() -> list[str]:
    """Say what was stuck at the latest look."""
    return list(_stuck)


def start() -> None:
    """Begin to look, for as long as the process lasts."""
    start_thread("watchdog", _watch)


def _in_hand() -> Iterator[Work]:
    for ask in list(watched.values()):
        yield from ask()
    if turn := publisher.turn():
        yield Work("the publisher has been at one batch of events", turn)
    for name, began in loop.busy():
        yield Work(f"the thread {name} has been at one job", began)


def _watch() -> None:
    global _stuck
    # Most work is seen only once, and is not worth the cost of a clock.
    clocks: dict[Work, RunningTime | None] = {}
    interval = SwitchInterval()
    while True:
        time.sleep(until_next(_PERIOD))
        interval.adapt()
        try:
            clocks = {
                work: (clocks[work] or RunningTime(os.getpid())) if work in clocks else None
                for work in _in_hand()
            }
        except Exception:
            _log.exception("the watchdog could not look")
            continue
        found = [
            f"{work.what} for {seconds:.0f} s"
            for work, clock in clocks.items()
            if clock and (seconds := clock.read() + _PERIOD) >= (work.patience or PATIENCE)
        ]
        was_well, _stuck = not _stuck, found
        if found and was_well:
            faulthandler.dump_traceback(2)
            _log.error("stuck, with the stacks on standard error: %s", "; ".join(found))
        elif not found and not was_well:
            _log.warning("no longer stuck")
