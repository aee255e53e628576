"""One connection's conversation: the handshake, and what each message from the node means."""

import asyncio
import contextlib
import logging
import time
from typing import NoReturn

from ska_elements.model import ElementError, Reading
from ska_elements.protocols.client import Sink
from ska_elements.protocols.clock_meter import ClockMeter
from ska_elements.protocols.concurrency import OnDemand, running, until_one_ends
from ska_elements.protocols.network import connect
from ska_elements.protocols.secop import codec, structure
from ska_elements.protocols.secop.codec import MAX_MESSAGE, Message, excerpt
from ska_elements.protocols.secop.link import Key, Link
from ska_elements.protocols.secop.mirror import CachedParameter, Mirror, is_stamp
from ska_elements.protocols.secop.monitor import Monitor
from ska_elements.protocols.secop.options import Options
from ska_elements.protocols.secop.structure import Structure

HANDSHAKE_STEP = 60.0
"""Seconds allowed for each reply of the handshake, from a node that is not silent."""

REREAD_PERIOD = 5.0
_CLOCK_PERIOD = 5.0

# The request that each reply answers.
_REQUESTS = {
    "describing": "describe",
    "active": "activate",
    "inactive": "deactivate",
    "logging": "logging",
    "reply": "read",
    "changed": "change",
    "done": "do",
    "pong": "ping",
}
# The accessible that is meant when a specifier names only a module.
_IMPLIED = {"update": "value", "read": "value", "change": "target", "do": ""}
_LEVELS = {"debug": logging.DEBUG, "warning": logging.WARNING, "error": logging.ERROR}
_IDENTIFY = ("*IDN?", "")


class Session:
    """What is known about a node, from connecting until the link is lost."""

    def __init__(self, options: Options, sink: Sink, last: "Session | None" = None) -> None:
        self._options, self._sink = options, sink
        self.link = Link(self._receive, self._too_long)
        self.node = Structure()
        self.mirror = Mirror(self.node, sink)
        if last:  # So that the attributes for uncertainties outlast a lost link.
            self.mirror.uncertain = last.mirror.uncertain
        self.report: str = last.report if last else ""
        """The latest structure report, as the node sent it."""
        self.is_up = False
        self.clock = ClockMeter()
        self._is_described = False
        self._retuning = OnDemand()
        self._identity: dict[str, str] = {}
        self._log_level = "off"

    async def run(self) -> None:
        """Connect, and report until the link is lost; then raise an OSError."""
        options = self._options
        await connect(self.link, options.host, options.port, options.silence_timeout)
        try:
            await until_one_ends(self.link.wait_closed(), self._watch(), self._follow())
        except OSError as error:
            self.link.close(error)
            raise
        finally:
            self.link.close()

    async def retune(self, options: Options) -> None:
        """Choose the parameters anew, and ask for another level of log."""
        self._options = options
        await self._retuning.ask()

    async def _follow(self) -> None:
        await self._open()
        async with running(self._ask_for_logs()):
            monitor = Monitor(self.link, self.mirror, self._sink, self._options)
            await until_one_ends(
                self._keep_reading(),
                self._keep_pinging(),
                self._keep_described(),
                self._retuning.serve(self._retune),
                monitor.keep_confirming(),
                monitor.keep_polling(),
            )

    async def _open(self) -> None:
        """Identify the node, publish its description and activate its updates."""
        identification = await self._step(Message("*IDN?"))
        self.link.identified = True
        last_report, self.report = self.report, (await self._step(Message("describe"))).data
        try:
            self.node = structure.parse(codec.load(self.report))
        except ValueError as error:
            raise ConnectionError(f"the node's description is unusable: {error}") from None
        if last_report and last_report != self.report:
            self._sink.log(logging.WARNING, "the node's description has changed")
        for name, why in self.node.dropped.items():
            self._sink.bad_input(f"{name} is left out: {why}")
        self.link.reply_timeout = self.node.timeout
        mirror = Mirror(self.node, self._sink)
        mirror.clock, mirror.uncertain = self.clock, self.mirror.uncertain & mirror.cache.keys()
        await mirror.describe()
        self.mirror, self._is_described = mirror, True
        await self._activate(mirror.modules)
        if mirror.description_is_due.is_set():
            await mirror.describe()
        facts = (identification.data, self.node.equipment_id, self.node.firmware)
        self._identity = {p.name: fact for p, fact in zip(structure.IDENTITY, facts, strict=True)}
        self._show_identity()
        self.mirror.resume()
        self.is_up = True
        self._sink.connected()

    async def _retune(self) -> None:
        # First, so that no value is shown before the status that taints it has come.
        if new := [
            each for each in self.mirror.wanted_modules() if each not in self.mirror.modules
        ]:
            await self._activate(new)
        await self.mirror.reselect()
        self._show_identity()
        await self._ask_for_logs()

    def _show_identity(self) -> None:
        for name, fact in self._identity.items():
            self._sink.update(name, Reading.now(fact))

    async def _watch(self) -> NoReturn:
        """Trust no value while the node is silent."""
        # The mirror is replaced during the handshake, so it is looked up late.
        await self.link.watch(
            lambda: self._options.silence_timeout,
            lambda why: self.mirror.suspend(why),
            lambda: self.mirror.resume(),
        )
        await self.link.wait_closed()

    async def _ask_for_logs(self) -> None:
        """Logging is optional, so a refusal is only noted."""
        if (level := self._options.log_level) == self._log_level:
            return
        self._log_level = level
        try:
            await self.link.request(Message("logging", "", codec.dump(level)))
        except ElementError as error:
            self._sink.log(logging.DEBUG, f"the node will not send its log: {error}")

    async def _keep_reading(self) -> NoReturn:
        """Ask for the values that activation left out, or that were lost on the way."""
        while True:
            for name in self.mirror.unread():
                # A request that the node ignores must not be repeated, as that ends the link.
                if ("read", name) not in self.link.awaited("read"):
                    with contextlib.suppress(ElementError, TimeoutError):
                        async with asyncio.timeout(REREAD_PERIOD):
                            await self.link.request(Message("read", name))
            await asyncio.sleep(REREAD_PERIOD)

    async def _keep_described(self) -> NoReturn:
        while True:
            await self.mirror.description_is_due.wait()
            await self.mirror.describe()

    async def _keep_pinging(self) -> NoReturn:
        while True:
            await asyncio.sleep(_CLOCK_PERIOD)
            self.link.ping()

    def _pong(self, message: Message) -> None:
        identifier, sent = self.link.last_ping
        with contextlib.suppress(ValueError):
            stamp = codec.data_report(message.data)[1]
            if message.specifier == identifier and is_stamp(stamp):
                self.mirror.clock = None
                self.clock.measure(stamp - time.time(), stamp - sent)

    async def _activate(self, modules: list[str]) -> None:
        if {cached.module for cached in self.mirror.cache.values()} - set(modules):
            with contextlib.suppress(ConnectionRefusedError):
                for module in modules:
                    if not (await self._step(Message("activate", module))).specifier:
                        break  # the node knows only global activation, and has done that
                return
        await self._step(Message("activate"))

    async def _step(self, request: Message) -> Message:
        try:
            async with asyncio.timeout(HANDSHAKE_STEP):
                return await self.link.request(request)
        except ElementError as error:
            text = f"{request.action} failed with {error.reason}: {error}"
            raise ConnectionRefusedError(text) from None
        except TimeoutError:
            raise TimeoutError(f"no reply to {request.action} in {HANDSHAKE_STEP:g} s") from None

    def _receive(self, line: str) -> bool:
        """Act on a line, and return whether it was SECoP."""
        fields = line.split(" ", 2)
        if fields[0] == "update" and len(fields) == 3:
            mirror = self.mirror
            if cached := mirror.cache.get(fields[1]):
                mirror.report(cached, fields[2].removesuffix("\r"))
                return True
        message = Message.parse(line)
        action = message.action.removeprefix("error_")
        failed = action != message.action
        if action == "update":
            if cached := self._updated(message):
                (self.mirror.fail if failed else self.mirror.report)(cached, message.data)
        elif message.action == "log":
            self._log(message)
        elif message.action == "error_closed" or (action == "describing" and self._is_described):
            self.link.close(ConnectionError("the node says that its description has changed"))
        elif action in (_REQUESTS.values() if failed else _REQUESTS):
            self._reply(action if failed else _REQUESTS[action], message, failed)
        else:
            return self._other(line.strip())
        return True

    def _reply(self, request: str, message: Message, failed: bool) -> None:
        if request == "ping":
            self._pong(message)
            return
        key = self._key(request, message)
        if (cached := self.mirror.cache.get(key[1])) and (failed or message.data):
            if not failed and request != "do":
                self.mirror.report(cached, message.data, is_reply=True)
            elif request == "read":
                self.mirror.fail(cached, message.data, is_reply=True)
        if not self.link.settle(key, message):
            self._sink.bad_input(f"a reply to no request: {excerpt(' '.join(message))}")

    def _key(self, request: str, message: Message) -> Key:
        if request not in _IMPLIED:
            return request, ""
        # A node that could not parse a request may be unable to say which one it was.
        vague = not message.specifier and message.action.startswith("error_")
        if vague and len(awaited := self.link.awaited(request)) == 1:
            return awaited[0]
        return request, codec.accessible(message.specifier, _IMPLIED[request])

    def _updated(self, message: Message) -> CachedParameter | None:
        name = codec.accessible(message.specifier, "value")
        cached = self.mirror.cache.get(name)
        if not cached and self._is_described and name not in self.node.dropped:
            self._sink.bad_input(f"an update of {excerpt(name)}, which was not described")
        return cached

    def _log(self, message: Message) -> None:
        module, _, level = message.specifier.partition(":")
        text = message.data
        with contextlib.suppress(ValueError):
            text = content if isinstance(content := codec.load(text), str) else text
        self._sink.log(_LEVELS.get(level.partition(":")[0], logging.INFO), f"{module}: {text}")

    def _other(self, line: str) -> bool:
        if not line or line.startswith("_"):
            return False  # a node's custom message, for a person at a terminal
        if not self.link.awaited("*IDN?"):
            self._sink.bad_input(f"an unknown message: {excerpt(line)}")
        elif codec.is_identification(line):
            return self.link.settle(_IDENTIFY, Message("", "", line))
        else:
            self.link.close(ConnectionError(f"not a SECoP node: *IDN? gave {excerpt(line)}"))
        return False

    def _too_long(self, head: str) -> None:
        message = Message.parse(head)
        why = f"the node sent a message longer than {MAX_MESSAGE} bytes"
        action = message.action.removeprefix("error_")
        key = self._key(_REQUESTS.get(action, action), message)
        self.link.settle(key, ElementError("BadReply", why))
        if cached := self.mirror.cache.get(key[1]):
            self.mirror.invalidate_unreadable(cached, why)
        else:
            self._sink.bad_input(f"{why}: {excerpt(head)}")
