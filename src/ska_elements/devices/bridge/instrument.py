"""Calls and writes to an instrument, from the threads of its device to the loop of its link."""

import concurrent.futures
import contextlib
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from ska_elements.devices.bridge.commands import Request
from ska_elements.devices.bridge.host import Host
from ska_elements.devices.bridge.sink import BridgeSink, Link
from ska_elements.model import ElementError, Point, State
from ska_elements.model.tasks import Aborted, Task
from ska_elements.protocols import Client
from ska_elements.protocols.concurrency import until_one_ends
from ska_elements.protocols.link import keep_connected
from ska_elements.runtime.loop import Loop


def not_ready(host: Host, link: Link) -> ElementError:
    """Say why nothing can be sent."""
    status = " ".join(host.get_status().splitlines())
    if link is Link.SETTING_UP:
        return ElementError("NotReady", f"the instrument is not set up yet. {status}")
    return ElementError("NotConnected", f"the instrument is not connected. {status}")


class Instrument:
    """Keeps a client connected, in a thread of its own, while the bridge is in service.

    `call` and `write` block, for `command_timeout` or, in a task, for `operation_timeout`.
    They are refused until OnConnect has succeeded, unless they are part of it.
    """

    def __init__(
        self, host: Host, sink: BridgeSink, command_timeout: float, operation_timeout: float
    ) -> None:
        self._host, self._sink = host, sink
        self._command_timeout, self._operation_timeout = command_timeout, operation_timeout

    @property
    def client(self) -> Client:
        return self._sink.client

    def open(self, opening: AbstractAsyncContextManager[Client]) -> None:
        """Start connecting, with the client that a block gives."""
        self._loop = Loop(f"link {self._host.get_name()}")
        self._loop.start(lambda: self._run(opening))

    def close(self) -> None:
        self._loop.close()
        self._sink.close()

    def check_ready(self) -> None:
        """Raise ElementError unless anyone may send now."""
        if (link := self._sink.link) is not Link.READY:
            raise not_ready(self._host, link)

    def call(self, request: Request, task: Task | None = None, *, set_up: bool = False) -> Any:
        """Carry out an operation, and return its result."""

        async def send() -> Any:
            result = await self.client.call(request.operation, request.argument)
            if request.state is None:
                return result
            self._sink.commanded(request.state)
            return None

        return self._wait(send, request.operation, task, set_up)

    def write(
        self, point: Point, value: Any, task: Task | None = None, *, set_up: bool = False
    ) -> None:
        what = f"writing {point.name}"
        self._wait(lambda: self.client.write(point.name, value), what, task, set_up)

    async def _run(self, opening: AbstractAsyncContextManager[Client]) -> None:
        sink = self._sink
        try:
            async with opening as sink.client:
                await until_one_ends(
                    keep_connected(sink.client, sink, sink.lost),
                    sink.watch_clock(lambda: self._loop.caught_up),
                )
        except Exception as error:
            self._host.set_state(State.FAULT, f"the simulator cannot run: {error}")

    def _wait(
        self, send: Callable[[], Awaitable[Any]], what: str, task: Task | None, set_up: bool
    ) -> Any:
        async def send_if_allowed() -> Any:
            # Asked again on the loop, where the link cannot change between the check and the send.
            if task and task.aborted:
                return None
            if not set_up:
                self.check_ready()
            return await send()

        if not set_up:
            self.check_ready()
        limit = self._operation_timeout if task else self._command_timeout
        with contextlib.nullcontext() if task else self._host.waiting():
            try:
                future = self._loop.call(send_if_allowed())
                with contextlib.suppress(TimeoutError):
                    task.wait(future, limit) if task else future.exception(limit)
                if not future.cancel():
                    return future.result()
                why = f"no reply within {limit:g} s"
            except Aborted as abort:
                future.cancel()
                raise Aborted(f"{abort}; the instrument may still carry out {what}") from None
            except concurrent.futures.CancelledError:
                why = "the link was closed"
            except OSError as error:
                why = str(error) or "the link was lost"
        raise ElementError("OutcomeUnknown", f"{what}: {why}; outcome unknown")
