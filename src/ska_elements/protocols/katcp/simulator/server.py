"""The server's side of KATCP: connections, and the dispatch of requests."""

import asyncio
import contextlib
import inspect
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from katcp_codec import Message, MessageType

from ska_elements.protocols.katcp.codec import Decoder
from ska_elements.protocols.katcp.simulator.sensor import Sampler, SimulatedSensor
from ska_elements.protocols.network import host_port

PROTOCOLS = {"5.1": "5.1-BIMT", "5.0": "5.0-M", "4": "", "bare": ""}
"""What each choice announces. `bare` has no greeting and no sampling, like a microcontroller."""
LOG_LEVELS = ("all", "trace", "debug", "info", "warn", "error", "fatal", "off")

_LONGEST_LINE = 2**20
_LARGEST_BACKLOG = 16 * 2**20
_MOST_RUNNING = 100
_PREFIX = "request_"


class RefusedError(Exception):
    """A valid request could not be carried out."""


@dataclass(eq=False)
class Connection:
    """One client."""

    writer: asyncio.StreamWriter
    samplers: dict[str, Sampler] = field(default_factory=dict)

    @property
    def address(self) -> str:
        host, port, *_ = self.writer.get_extra_info("peername") or ("", 0)
        return host_port(host, port)


@dataclass(frozen=True, slots=True)
class Context:
    """A request that is being handled."""

    connection: Connection
    inform: Callable[..., None]


class Server:
    """Sensors and requests. Text is Latin-1 in here, so that any bytes survive."""

    port = 0

    def __init__(self, protocol: str) -> None:
        self.protocol = protocol
        self.ticks = 1000 if protocol == "4" else 1
        self.versions = [
            ("katcp-protocol", PROTOCOLS[protocol]),
            ("katcp-library", "ska-elements"),
            ("katcp-device", "receiver-1.0", "receiver-simulator-1.0"),
        ]
        self.sensors: dict[str, SimulatedSensor] = {}
        self.requests: dict[str, Callable[..., Any]] = {}
        self.hints: dict[str, float] = {}
        self.connections: list[Connection] = []
        self.log_level = "info"
        self.failures: dict[str, str] = {}
        """The reasons with which requests fail, by name."""
        self.delays: dict[str, float] = {}
        self.clock_offset = 0.0
        self.sends_updates = True
        self.mute_until = 0.0
        self.down_until = 0.0
        self._gathered: defaultdict[Connection, bytes] | None = None

    def offer(self, owner: object) -> None:
        """Serve an object's `request_*` methods. Their docstrings are the help."""
        absent = {
            "5.0": ("request-timeout-hint",),
            "4": ("request-timeout-hint", "version-list"),
            "bare": ("request-timeout-hint", "version-list", "sensor-sampling", "client-list"),
        }.get(self.protocol, ())
        for attribute in dir(owner):
            name = attribute.removeprefix(_PREFIX).replace("_", "-")
            if attribute.startswith(_PREFIX) and name not in absent:
                self.requests[name] = getattr(owner, attribute)

    def sensor(self, name: str) -> SimulatedSensor:
        """Find a sensor, or refuse the request."""
        if name not in self.sensors:
            raise RefusedError(f"there is no sensor {name}")
        return self.sensors[name]

    def reading(self, sensor: SimulatedSensor) -> tuple[Any, ...]:
        """Give the arguments of `#sensor-status`."""
        value = self._stamp(sensor.value) if sensor.kind == "timestamp" else sensor.value
        return self._stamp(sensor.time + self.clock_offset), 1, sensor.name, sensor.status, value

    def write(self, connection: Connection, data: bytes) -> None:
        """Send bytes. A client that has stopped reading is dropped."""
        transport = connection.writer.transport
        if self._gathered is not None:
            self._gathered[connection] += data
        elif transport.get_write_buffer_size() > _LARGEST_BACKLOG:
            transport.abort()
        elif not transport.is_closing() and time.monotonic() >= self.mute_until:
            transport.write(data)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Send what a block writes in one piece for each client. It must not await."""
        gathered = self._gathered = defaultdict(bytes)
        try:
            yield
        finally:
            self._gathered = None
            for connection, data in gathered.items():
                self.write(connection, data)

    def inform(self, connection: Connection, name: str, *arguments: Any) -> None:
        """Send an inform to one client."""
        self.write(connection, _line(MessageType.INFORM, name, None, arguments))

    def broadcast(self, name: str, *arguments: Any) -> None:
        """Send an inform to every client."""
        for connection in self.connections:
            self.inform(connection, name, *arguments)

    def log(self, level: str, message: str) -> None:
        """Log to every client, if the level is high enough."""
        if LOG_LEVELS.index(level) >= LOG_LEVELS.index(self.log_level):
            self.broadcast("log", level, self._stamp(time.time()), "receiver", message)

    def disconnect(self, reason: str, downtime: float = 0) -> None:
        """Close every connection, after the present request's reply, and refuse new ones."""

        def close() -> None:
            self.broadcast("disconnect", reason)
            for connection in self.connections:
                connection.writer.close()

        self.down_until = time.monotonic() + downtime
        asyncio.get_running_loop().call_soon(close)

    async def attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one client until it leaves."""
        if time.monotonic() < self.down_until:
            return
        connection, decoder = Connection(writer), Decoder(_LONGEST_LINE)
        self._greet(connection)
        self.connections.append(connection)
        running: set[asyncio.Task[None]] = set()
        try:
            while data := await reader.read(65536):
                await asyncio.sleep(max(0, self.mute_until - time.monotonic()))
                for item in decoder.feed(data):
                    if len(running) >= _MOST_RUNNING:
                        await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                    if isinstance(item, Message) and item.mtype is MessageType.REQUEST:
                        running.add(task := asyncio.create_task(self._answer(connection, item)))
                        task.add_done_callback(running.discard)
                    elif not isinstance(item, tuple):
                        stamp = self._stamp(time.time())
                        self.inform(connection, "log", "error", stamp, "receiver", "not a request")
            await asyncio.sleep(0)  # `echo ?help | nc` has its answer before the end.
        finally:
            self.connections.remove(connection)
            for task in running:
                task.cancel()
            while connection.samplers:
                connection.samplers.popitem()[1].stop()

    def _greet(self, connection: Connection) -> None:
        if self.protocol == "bare":
            return
        self.broadcast("client-connected", connection.address)
        if self.protocol == "4":
            for name, word in zip(("version", "build-state"), self.versions[-1][1:], strict=True):
                self.inform(connection, name, word)
        else:
            for version in self.versions:
                self.inform(connection, "version-connect", *version)

    async def _answer(self, connection: Connection, request: Message) -> None:
        name = request.name.decode()
        mid = request.mid if self.protocol == "5.1" else None

        def inform(*arguments: Any) -> None:
            self.write(connection, _line(MessageType.INFORM, name, mid, arguments))

        words = [word.decode("latin-1") for word in request.arguments]
        try:
            reply = ("ok", *await self._handle(name, Context(connection, inform), words))
        except ValueError as error:
            reply = ("invalid", error)
        except RefusedError as error:
            reply = ("fail", error)
        self.write(connection, _line(MessageType.REPLY, name, mid, reply))

    async def _handle(self, name: str, context: Context, words: list[str]) -> Sequence[Any]:
        if not (handler := self.requests.get(name)):
            raise ValueError("unknown request")
        try:
            inspect.signature(handler).bind(context, *words)
        except TypeError:
            raise ValueError(f"wrong number of arguments. {inspect.getdoc(handler)}") from None
        if delay := self.delays.get(name):
            await asyncio.sleep(delay)
        if name in self.failures:
            raise RefusedError(self.failures[name])
        result = handler(context, *words)
        return (await result if inspect.isawaitable(result) else result) or ()

    def _stamp(self, seconds: float) -> str:
        return f"{seconds:.6f}" if self.ticks == 1 else f"{seconds * self.ticks:.0f}"


def _line(kind: MessageType, name: str, mid: int | None, arguments: Sequence[Any]) -> bytes:
    words = [str(int(each) if isinstance(each, bool) else each) for each in arguments]
    return bytes(Message(kind, name.encode(), mid, [w.encode("latin-1", "replace") for w in words]))
