"""The node's side of SECoP, for the simulator."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.secop import codec, datainfo
from ska_elements.protocols.secop.codec import LOG_LEVELS, Message, excerpt
from ska_elements.protocols.secop.datainfo import Info

IDENTIFICATION = "ISSE&SINE2020,SECoP,V2019-09-16,v1.1"

_MOST_UNSENT = 16 * 2**20
"""Bytes that a client may fall behind before it is disconnected."""


@dataclass(slots=True)
class Accessible:
    """A parameter with its value, or a command."""

    description: str
    datainfo: Info
    value: Any = None
    action: Callable[[Any], Any] | None = None
    """What a command does, or what follows a change. A parameter with none is read-only."""
    constant: bool = False
    uncertainty: float | None = None
    error: str = ""
    """While set, it is reported instead of the value."""
    time: float = field(default_factory=time.time)

    @property
    def is_command(self) -> bool:
        return bool(self.datainfo["type"] == "command")

    def properties(self) -> Info:
        found: Info = {"description": self.description, "datainfo": self.datainfo}
        if not self.is_command:
            found["readonly"] = self.action is None
        return found | {"constant": self.value} if self.constant else found


@dataclass(slots=True)
class Module:
    description: str
    interface_classes: list[str]
    accessibles: dict[str, Accessible]

    def properties(self) -> Info:
        return {
            "description": self.description,
            "interface_classes": self.interface_classes,
            "accessibles": {name: each.properties() for name, each in self.accessibles.items()},
        }


@dataclass(slots=True)
class _Peer:
    writer: asyncio.StreamWriter
    active: set[str] = field(default_factory=set)
    log_levels: dict[str, str] = field(default_factory=dict)


class Node:
    """Serves modules to any number of clients."""

    def __init__(self, properties: Info) -> None:
        self.modules: dict[str, Module] = {}
        self.silent_until = -math.inf
        """On the monotonic clock. Until then nothing is sent and nothing is obeyed."""
        self.reply_delay = 0.0
        """Seconds by which replies to read, change and do are late."""
        self.sends_updates = True
        self.clock_offset = 0.0
        self._properties = properties
        self._peers: list[_Peer] = []

    async def attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one connection."""
        self._peers.append(peer := _Peer(writer))
        try:
            while line := await reader.readline():
                if time.monotonic() >= self.silent_until:
                    self._handle(peer, Message.parse(line.decode(errors="replace").rstrip("\n")))
                await writer.drain()
        except ValueError:
            self._send(peer, _error(Message(""), "ProtocolError", "the request is too long"))
        finally:
            self._peers.remove(peer)

    def find(self, name: str, command: bool = False) -> Accessible:
        """Look up `module:accessible`, or raise the error that SECoP prescribes."""
        module, _, short = name.partition(":")
        (module,) = self._chosen(module or "?")
        found = self.modules[module].accessibles.get(short)
        if not found or found.is_command != command:
            sort = "Command" if command else "Parameter"
            raise ElementError(f"NoSuch{sort}", f"{module} has no {sort.lower()} {excerpt(short)}")
        return found

    def set(self, name: str, value: Any) -> None:
        """Give a parameter a value, and tell the clients."""
        parameter = self.find(name)
        parameter.value, parameter.time = value, time.time()
        line = self._update(name, parameter)
        for peer in self._peers if self.sends_updates else ():
            if name.partition(":")[0] in peer.active:
                self._send(peer, line)

    def log(self, module: str, level: str, text: str) -> None:
        for peer in self._peers:
            if LOG_LEVELS.index(level) >= LOG_LEVELS.index(peer.log_levels.get(module, "off")):
                self._send(peer, bytes(Message("log", f"{module}:{level}", codec.dump(text))))

    def broadcast(self, line: bytes) -> None:
        for peer in self._peers:
            self._send(peer, line)

    def disconnect(self) -> None:
        for peer in self._peers:
            peer.writer.close()

    def _handle(self, peer: _Peer, request: Message) -> None:
        delay = self.reply_delay if request.action in ("read", "change", "do") else 0
        try:
            reply = bytes(self._answer(peer, request))
        except ElementError as error:
            reply = _error(request, error.reason, str(error))
        if delay:
            asyncio.get_running_loop().call_later(delay, self._send, peer, reply)
        else:
            self._send(peer, reply)

    def _answer(self, peer: _Peer, request: Message) -> Message:
        action, name, _ = request
        try:
            data = codec.load(request.data)
        except ValueError as error:
            raise ElementError("BadJSON", str(error)) from None
        match action:
            case "*IDN?":
                return Message(IDENTIFICATION)
            case "describe":
                modules = {name: module.properties() for name, module in self.modules.items()}
                report = self._properties | {"modules": modules}
                return Message("describing", ".", codec.dump(report))
            case "activate":
                for module in self._chosen(name):
                    self._activate(peer, module)
                return Message("active", name)
            case "deactivate":
                peer.active.difference_update(self._chosen(name))
                return Message("inactive", name)
            case "ping":
                return Message("pong", name, self._report(None, time.time()))
            case "logging" if (level := data or "off") in LOG_LEVELS:
                peer.log_levels.update(dict.fromkeys(self._chosen(name), level))
                return request
            case "read":
                parameter = self.find(name)
                if parameter.error:
                    raise ElementError("HardwareError", parameter.error)
                return Message("reply", name, self._value_report(parameter))
            case "change":
                return self._change(name, data)
            case "do":
                command = self.find(name, command=True)
                assert command.action
                result = command.action(_accept(command.datainfo.get("argument"), data, None))
                return Message("done", name, self._report(result, time.time()))
        raise ElementError("ProtocolError", f"{excerpt(' '.join(request).strip())} is not SECoP")

    def _change(self, name: str, data: Any) -> Message:
        parameter = self.find(name)
        if not parameter.action:
            raise ElementError("ReadOnly", f"{name} cannot be changed")
        value = _accept(parameter.datainfo, data, parameter.value)
        parameter.action(value)
        self.set(name, value)
        return Message("changed", name, self._report(value, parameter.time))

    def _activate(self, peer: _Peer, module: str) -> None:
        peer.active.add(module)
        for short, each in self.modules[module].accessibles.items():
            if not each.is_command and not each.constant:
                self._send(peer, self._update(f"{module}:{short}", each))

    def _chosen(self, module: str) -> list[str]:
        if module and module not in self.modules:
            raise ElementError("NoSuchModule", f"there is no module {excerpt(module)}")
        return [module] if module else list(self.modules)

    def _update(self, name: str, parameter: Accessible) -> bytes:
        if parameter.error:
            return _error(Message("update", name), "HardwareError", parameter.error)
        return bytes(Message("update", name, self._value_report(parameter)))

    def _value_report(self, parameter: Accessible) -> str:
        known = {} if parameter.uncertainty is None else {"e": parameter.uncertainty}
        return self._report(parameter.value, parameter.time, **known)

    def _report(self, value: Any, at: float, **qualifiers: float) -> str:
        return codec.dump([value, {"t": at + self.clock_offset, **qualifiers}])

    def _send(self, peer: _Peer, line: bytes) -> None:
        transport = peer.writer.transport
        if transport.get_write_buffer_size() > _MOST_UNSENT:
            transport.abort()
        elif time.monotonic() >= self.silent_until and not transport.is_closing():
            transport.write(line)


def _error(request: Message, name: str, text: str) -> bytes:
    report = codec.dump([name, text, {}])
    return bytes(Message(f"error_{request.action}", request.specifier, report))


def _accept(info: Info | None, wire: Any, present: Any) -> Any:
    """Return a client's value in its plain form, or refuse it as a node must."""
    try:
        if info:
            datainfo.parse(info).check(wire)
        elif wire is not None:
            raise ValueError("the command takes no argument")
    except ValueError as error:
        raise ElementError("WrongType", str(error)) from None
    return _within_limits(info, wire, present) if info else None


def _within_limits(info: Info, wire: Any, present: Any) -> Any:
    members: Any = info.get("members")
    match info["type"]:
        case "enum":
            return members.get(wire, wire)
        case "tuple":
            return [_within_limits(*pair, None) for pair in zip(members, wire, strict=False)]
        case "struct":
            given = {k: _within_limits(m, wire[k], None) for k, m in members.items() if k in wire}
            return (present or {}) | given
        case "array":
            return [_within_limits(members, item, None) for item in wire]
        case "double" | "scaled" | "int":
            if wire is None:
                raise ElementError("WrongType", "null is not a number")
            low, high = info.get("min", -math.inf), info.get("max", math.inf)
            if not low <= wire <= high:
                raise ElementError("RangeError", f"{wire} is not between {low} and {high}")
    return wire
