"""Waiting for a condition, in place of sleeping for a guessed time."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

import tango

T = TypeVar("T")

PATIENCE = int(os.environ.get("SKA_ELEMENTS_PATIENCE", "40"))
"""Seconds to wait for something that should happen. Only a failing test waits that long."""


def wait_until(
    condition: Callable[[], T],
    timeout: float | None = None,
    what: str | None = None,
    pause: float = 0.03,
) -> T:
    """Return the condition's first true result, or raise AssertionError after `timeout` seconds.

    A DevFailed or an OSError counts as not yet, and so does an attribute that a device does not
    have yet: a bridge gets its own only once it has connected.
    """
    __tracebackhide__ = True
    timeout = PATIENCE if timeout is None else timeout
    deadline = time.monotonic() + timeout
    last: object
    while True:
        began = time.thread_time()
        try:
            if result := condition():
                return result
            last = result
        except (tango.DevFailed, OSError) as error:
            last = error
        except AttributeError as error:
            if not isinstance(error.obj, tango.DeviceProxy):
                raise
            last = error
        if time.monotonic() > deadline:
            raise AssertionError(f"{what or 'condition'} not met in {timeout} s; last: {last!r}")
        # A costly condition must leave the processor to whatever it waits for.
        time.sleep(max(pause, min(3 * (time.thread_time() - began), 0.3)))
