"""One simulated computer: it connects, reports, obeys, and misbehaves on request."""

import asyncio
import contextlib
import functools
import random
import time
import zlib
from collections import Counter, defaultdict
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.codec import Codec
from ska_elements.protocols.delayline.commands import FORMS, Numbering
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.messages import (
    Ack,
    Chunk,
    Command,
    Layout,
    Log,
    LogType,
    Message,
    Status,
    Telemetry,
    Unit,
)
from ska_elements.protocols.delayline.simulator.catalogue import SIGNALS, STATUS, Signal
from ska_elements.protocols.delayline.simulator.line import Line

HOOKS = {
    "silence": "stop sending, but keep the connection",
    "disconnect": "close the connection and stay away",
    "refuse": "answer that commands will not be obeyed",
    "deaf": "ignore commands",
    "ahead": "put the clock an hour ahead",
    "behind": "put the clock an hour behind",
    "recover": "end all of the above",
    "fault": "report a fault",
    "severe": "report a severe fault",
    "gap": "skip one chunk of every stream",
    "reset": "start the sample indices again",
    "reconfigure": "change ConfigId, and add or remove the item Spare",
    "garbage": "send bytes that are no message",
}
_CLOCK_HOOKS = {"ahead": 3600.0, "behind": -3600.0, "recover": 0.0}
_RETRY_SECONDS = 0.2
_MAX_BACKLOG = 64 << 20

_layout = functools.cache(Layout)


class Station:
    def __init__(
        self, kind: str, lines: list[Line], codec: Codec, numbering: Numbering, speed: int
    ) -> None:
        self.kind = kind
        self.name = kind if kind == "VME" else f"{kind}{lines[0].number}"
        self.connection: Connection | None = None
        self.samples_sent: Counter[str] = Counter()
        self.checksums: dict[str, int] = defaultdict(int)
        """The CRC-32 of all that each stream has sent, for whoever checks a recording."""
        self.units_sent = 0
        self.clock_offset = 0.0
        self._lines, self._codec, self._numbering, self._speed = lines, codec, numbering, speed
        self._hooks: set[str] = set()
        self._acks: list[Ack] = []
        self._logs: list[Log] = []
        self._config = 1
        self._indices: Counter[str] = Counter()
        self._pieces: dict[str, list[NDArray[Any]]] = defaultdict(list)
        self._chunk_start: float | None = None
        self._noise = functools.partial(random.Random(self.name).gauss, 0)
        self._random = np.random.default_rng(zlib.crc32(self.name.encode()))

    @property
    def connected(self) -> bool:
        return self.connection is not None and not self.connection.reason

    async def stay_connected(self, host: str, port: int) -> NoReturn:
        try:
            while True:
                if not self.connected and "disconnect" not in self._hooks:
                    with contextlib.suppress(OSError):
                        _, self.connection = await asyncio.get_running_loop().create_connection(
                            lambda: Connection(self._codec, self._obey), host, port
                        )
                        self._acks, self._logs = [], [self._log(LogType.CONFIG, "simulated")]
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            if self.connection:
                self.connection.close("the simulator stopped")

    def inject(self, hook: str) -> None:
        self.clock_offset = _CLOCK_HOOKS.get(hook, self.clock_offset)
        if hook == "recover":
            self._hooks.clear()
        elif hook in ("fault", "severe"):
            kind = LogType.FAULT if hook == "fault" else LogType.SEVERE_FAULT
            name = "OverTemperature" if hook == "fault" else "MotorStall"
            self._logs.append(self._log(kind, f"{name}: simulated on request"))
        elif hook in ("reset", "reconfigure"):
            self._indices.clear()
            self._config += hook == "reconfigure"
        elif hook == "garbage":
            if self.connection and self.connected:
                self.connection.transport.write(b"\xff" * 64)
        else:
            self._hooks.add(hook)
            if hook == "disconnect" and self.connection:
                self.connection.close("on request")

    def send_status(self) -> None:
        flags: dict[str, bool] = {}
        numbers = {"Spare": (0.0, "")} if self._config % 2 == 0 else {}
        for line in self._lines:
            own_flags, own_numbers = STATUS[self.kind](line, self._noise)
            suffix = self._suffix(line)
            flags.update((label + suffix, value) for label, value in own_flags.items())
            numbers.update((label + suffix, value) for label, value in own_numbers.items())
        values, units = zip(*numbers.values(), strict=True)
        layout = _layout(tuple(flags), tuple(numbers), units)
        arrays = np.array(list(flags.values()), np.int8), np.array(values, np.float64)
        now = time.time() + self.clock_offset
        unit = Unit(self.name, self._config, now, layout, *arrays, tuple(self._logs))
        if self._send(Status((unit,), tuple(self._acks))):
            self._acks, self._logs = [], []
            self.units_sent += 1

    def gather(self, start: float, fast: dict[int, dict[str, NDArray[Any]]]) -> None:
        """Keep a tenth of a chunk. `fast` has what the mechanics made for each line."""
        first = self._chunk_start is None
        self._chunk_start = self._chunk_start or start
        dtype = np.float64 if self.kind in ("VME", "SYSTEM") else np.float32
        for line in self._lines:
            given = fast[line.number] if self.kind == "VME" else {"TxUtc": np.array([start])}
            for name, signal in SIGNALS[self.kind].items():
                if count := signal.rate // 10 or first:
                    piece = given[name] if name in given else self._make(signal, line, count)
                    self._pieces[name + self._suffix(line)].append(piece.astype(dtype, copy=False))

    def send_telemetry(self) -> None:
        start, self._chunk_start = self._chunk_start, None
        pieces, self._pieces = self._pieces, defaultdict(list)
        if start is None:
            return
        start += self.clock_offset
        chunks = []
        for line in self._lines:
            for name, signal in SIGNALS[self.kind].items():
                label = name + self._suffix(line)
                samples = np.concatenate(pieces[label])
                index = (self._indices[label] + 2**31) % 2**32 - 2**31
                self._indices[label] += len(samples)
                identity = (self.name, self._config, line.number, 0, label)
                chunks.append(
                    Chunk(*identity, signal.rate * self._speed, signal.unit, index, start, samples)
                )
        if "gap" in self._hooks:
            self._hooks.remove("gap")
        elif self._send(Telemetry(tuple(chunks))):
            for chunk in chunks:
                label = chunk.stream
                self.samples_sent[label] += len(chunk.samples)
                self.checksums[label] = zlib.crc32(chunk.samples.data, self.checksums[label])

    def _make(self, signal: Signal, line: Line, count: int) -> NDArray[Any]:
        level = signal.level(line) if callable(signal.level) else signal.level
        return self._random.normal(level, signal.noise, int(count))

    def _suffix(self, line: Line) -> str:
        return str(line.number) if self.kind == "VME" else ""

    def _log(self, kind: LogType, text: str) -> Log:
        return Log(kind, self._numbering.mask(line.number for line in self._lines), text)

    def _send(self, message: Message) -> bool:
        if not self.connection or not self.connected or "silence" in self._hooks:
            return False
        if self.connection.backlog > _MAX_BACKLOG:
            self.connection.close("the workstation is not reading")
            return False
        self.connection.send(message)
        return True

    def _obey(self, connection: Connection, message: Message) -> None:
        if isinstance(message, Command) and not message.is_data and "deaf" not in self._hooks:
            self._acks.append(Ack(message.source, message.tag, *self._verdict(message)))

    def _verdict(self, command: Command) -> tuple[bool, bool, bool]:
        form = FORMS.get(command.label)
        values = [] if command.values is None else command.values.tolist()
        count = 1 if self.kind == "VME" else len(form.parameters) if form else 0
        if not form or form.is_data or form.target != self.kind or len(values) != count:
            return False, False, False
        lines = self._lines
        if self.kind == "VME":
            chosen = self._numbering.selected(values[0]) if isinstance(values[0], int) else []
            lines, values = [line for line in lines if line.number in chosen], []
            if not chosen or len(lines) != len(chosen):
                return True, False, False
        if "refuse" in self._hooks:
            return True, True, False
        in_range, obeyed = zip(*(line.obey(command.label, values) for line in lines), strict=True)
        return True, all(in_range), all(obeyed)
