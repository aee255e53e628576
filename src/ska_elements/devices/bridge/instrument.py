"""Calls and writes to an instrument, from the threads of its device to the loop of its link."""

import asyncio
import concurrent.futures
import contextlib
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from ska_elements.actions.language import Action
from ska_elements.devices.bridge.commands import Request
from ska_elements.devices.bridge.host import Host
from ska_elements.devices.bridge.sink import BridgeSink, Link
from ska_elements.devices.bridge.successor import Successor
from ska_elements.model import ElementError, Point, State
from ska_elements.model.tasks import Aborted, Task
from ska_elements.protocols import Client
from ska_elements.protocols.concurrency import until_one_ends
from ska_elements.protocols.link import keep_connected
from ska_elements.runtime.loop import Loop

_LONGEST_CHANGE = 60.0
"""Seconds for which a change of settings waits for an instrument."""


def not_ready(host: Host, link: Link) -> ElementError:
    """Say why nothing can be sent."""
    status = " ".join(host.get_status().splitlines())
    if link is Link.SETTING_UP:
        return ElementError("NotReady", f"the instrument is not set up yet. {status}")
    return ElementError("NotConnected", f"the instrument is not connected. {status}")


async def _end(task: asyncio.Task[None]) -> None:
    # Repeated, since code that was already handling a time-out can swallow one.
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=5)


class Instrument:
    """Keeps a client connected, in a thread of its own, while the bridge is in service.

    `call` and `write` block, for `command_timeout` or, in a task, for `operation_timeout`.
    They are refused until OnConnect has succeeded, unless they are part of it.
    """

    def __init__(
        self, host: Host, sink: BridgeSink, command_timeout: float, operation_timeout: float
    ) -> None:
        self._host, self._sink = host, sink
        self.command_timeout, self.operation_timeout = command_timeout, operation_timeout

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

    @property
    def can_retune(self) -> bool:
        client = getattr(self._sink, "client", None)
        return client is not None and type(client).retune is not Client.retune

    def retune(self, wants: Callable[[str], bool], options: Mapping[str, Any]) -> None:
        """Change the points and the client's options, on the link that it has. This blocks."""

        async def retune() -> None:
            self._sink.attributes.wants = wants
            with contextlib.suppress(TimeoutError):  # They count even so.
                async with asyncio.timeout(_LONGEST_CHANGE):
                    await until_one_ends(self.client.retune(**options), self._sink.down.wait())

        self._change(retune())

    def move(
        self,
        wants: Callable[[str], bool],
        opening: AbstractAsyncContextManager[Client],
        actions: Sequence[Action],
    ) -> None:
        """Go over to another client, which `actions` set up. This blocks.

        A link that works is kept until the new one has its values, and if that fails, for good.
        """
        self._change(self._move(wants, opening, actions))

    def set_up_anew(self, actions: Sequence[Action]) -> None:
        """Begin to carry out other actions for OnConnect."""

        async def begin() -> None:
            self._sink.set_up_anew(actions)

        self._loop.call(begin()).result()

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
        self._link = asyncio.create_task(self._connect(opening))
        try:
            await self._sink.watch_clock(lambda: self._loop.caught_up)
        finally:
            await _end(self._link)

    async def _connect(
        self, opening: AbstractAsyncContextManager[Client], successor: Successor | None = None
    ) -> None:
        sink = successor or self._sink
        try:
            async with opening as sink.client:
                await keep_connected(sink.client, sink, sink.lost)
        except Exception as error:
            if successor:
                successor.lost(f"the simulator cannot run: {error}")
            else:
                self._host.set_state(State.FAULT, f"the simulator cannot run: {error}")

    def _change(self, change: Coroutine[Any, Any, None]) -> None:
        self._sink.attributes.amends = True
        try:
            self._loop.call(change).result()
        finally:
            self._sink.attributes.amends = False

    async def _move(
        self,
        wants: Callable[[str], bool],
        opening: AbstractAsyncContextManager[Client],
        actions: Sequence[Action],
    ) -> None:
        sink = self._sink
        if sink.link is Link.DOWN:
            await _end(self._link)
            sink.attributes.wants = wants
            sink.lost("its address has changed")
            sink.set_up_anew(actions)
            self._host.set_state(State.INIT, "connecting to the instrument")
            self._link = asyncio.create_task(self._connect(opening))
            return
        successor = Successor(sink, wants)
        link = asyncio.create_task(self._connect(opening, successor))
        try:
            await asyncio.wait_for(successor.tried.wait(), _LONGEST_CHANGE)
        except TimeoutError:
            successor.lost(f"it was not ready within {_LONGEST_CHANGE:g} s")
        if why := successor.failure:
            await _end(link)
            raise ElementError(
                "NewLinkFailed", f"the old link is kept, as the new one fails: {why}"
            )
        successor.begin_backlog()
        old, self._link = self._link, link
        await _end(old)
        sink.leave()
        sink.set_up_anew(actions)  # Now, or the new instrument would get the old one's.
        sink.client = successor.client
        try:
            await successor.take_over()
        except ConnectionError as error:  # The Tango database is away.
            await _end(link)
            sink.lost(str(error))
            self._host.set_state(State.FAULT, f"{error}; call Init")
            raise ElementError("Failed", str(error)) from None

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
        limit = self.operation_timeout if task else self.command_timeout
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
