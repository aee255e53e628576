"""Sends commands and waits for their acknowledgements, and sends command data."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable, Iterable

from ska_elements.model import ElementError
from ska_elements.protocols.delayline.codec import Codec
from ska_elements.protocols.delayline.commands import Order
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.fits.records import CommandRecord
from ska_elements.protocols.delayline.messages import WORKSTATION, Ack, Chunk, Command
from ska_elements.protocols.delayline.recording import Recording
from ska_elements.protocols.network import connect, host_port

_CONNECT_SECONDS = 2.0
"""Less than a command waits, so that it can say that nothing was sent."""


class Dispatch:
    """Nothing is ever sent twice or queued for later, since it would move a trolley."""

    def __init__(self, codec: Codec, recording: Recording, log: Callable[[int, str], None]) -> None:
        self._codec, self._recording, self._log = codec, recording, log
        self._tags = itertools.count(1)
        self._waiting: dict[tuple[Connection, int], asyncio.Future[Ack | None]] = {}
        self._sinks: dict[tuple[str, int], Connection] = {}
        self._connecting: dict[tuple[str, int], asyncio.Lock] = {}

    def close(self) -> None:
        for connection in self._sinks.values():
            connection.close("the bridge stopped")

    async def command(self, order: Order, client: str, connection: Connection) -> None:
        message = self._send(order, connection)
        values = () if order.values is None else tuple(order.values.tolist())
        whole = order.values is not None and order.values.dtype.kind == "i"
        parameters = (values, ()) if whole else ((), values)
        self._recording.note(
            CommandRecord(time.time(), client, message.tag, order.label, *parameters)
        )
        key = (connection, message.tag)
        self._waiting[key] = asyncio.get_running_loop().create_future()
        try:
            ack = await self._waiting[key]
        finally:
            del self._waiting[key]
        what = f"{order.label} to {client}"
        if ack is None:
            raise ElementError("OutcomeUnknown", f"{what}: outcome unknown, as {connection.reason}")
        if not ack.understood:
            raise ElementError("NotUnderstood", f"{what} was not understood")
        if not ack.in_range:
            raise ElementError("OutOfRange", f"{what}: a parameter is out of range")
        if not ack.obeyed:
            raise ElementError("NotObeyed", f"{what} will not be obeyed")

    def acknowledge(self, connection: Connection, acks: Iterable[Ack]) -> None:
        for ack in acks:
            if ack.source != WORKSTATION:
                continue
            waiting = self._waiting.get((connection, ack.tag))
            if waiting and not waiting.done():
                waiting.set_result(ack)
            else:
                verdict = (
                    "accepted" if ack.understood and ack.in_range and ack.obeyed else "refused"
                )
                text = f"{connection.peer} {verdict} command {ack.tag}, for which nobody waits"
                self._log(logging.WARNING, text)

    def abandon(self, connection: Connection) -> None:
        for (owner, _), waiting in self._waiting.items():
            if owner is connection and not waiting.done():
                waiting.set_result(None)

    async def data(self, order: Order, sink: tuple[str, int]) -> None:
        """Send command data, which are never acknowledged, and record a copy as telemetry."""
        message = self._send(order, await self._connect(order.destination, sink))
        if order.values is not None:
            stream, values = f"{order.destination}.{order.label}", order.values.reshape(1, -1)
            self._recording.sample(
                Chunk(WORKSTATION, 0, 0, 0, stream, 0, "", message.tag, time.time(), values)
            )

    def _send(self, order: Order, connection: Connection) -> Command:
        if connection.backlog or connection.reason:
            raise ElementError(
                "NotConnected", f"{order.destination} is not reading; {order.label} was not sent"
            )
        tag = next(self._tags) % 2**31
        message = Command(WORKSTATION, tag, order.label, order.values, order.is_data)
        connection.send(message)
        return message

    async def _connect(self, destination: str, sink: tuple[str, int]) -> Connection:
        where = f"the data port of {destination} at {host_port(*sink)}"

        def lost(connection: Connection) -> None:
            self._log(logging.WARNING, f"{where}: {connection.reason}")

        async with self._connecting.setdefault(sink, asyncio.Lock()):
            if sink not in self._sinks or self._sinks[sink].reason:
                connection = Connection(self._codec, lambda *_: None, on_close=lost)
                try:
                    await connect(connection, *sink, _CONNECT_SECONDS)
                except OSError as error:
                    cause = f"cannot reach the data port of {destination}: {error}"
                    raise ElementError("NotConnected", cause) from None
                self._sinks[sink] = connection
            return self._sinks[sink]
