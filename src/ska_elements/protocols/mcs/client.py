"""The client that plays MCS towards one subsystem."""

import re
from dataclasses import replace
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.mcs.codec import MAX_DATA, Reply
from ska_elements.protocols.mcs.options import Options
from ska_elements.protocols.mcs.references import ReferenceFile
from ska_elements.protocols.mcs.session import Session

_READS = ("PNG", "RPT")
_SHUTDOWN_WORDS = ("SCRAM", "RESTART")


class McsClient(Client):
    """Polls a subsystem's MIB and sends it commands."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._session: Session | None = None
        path = options.reference_file
        self._reference_file = ReferenceFile(path) if path else None

    async def run(self, sink: Sink) -> None:
        self._session = session = Session(self._options, sink, self._reference_file)
        self.clock_meter = session.clock
        try:
            await session.run()
        finally:
            self._session = None

    async def retune(self, **options: Any) -> None:
        self._options = replace(self._options, **options)
        if self._session:
            await self._session.retune(self._options)

    async def call(self, operation: str, argument: Any) -> Any:
        match operation:
            case "Ping":
                return (await self._request("PNG", b"")).summary
            case "Report":
                return (await self._request("RPT", _ascii(argument.strip()))).text
            case "ReportBinary":
                return list((await self._request("RPT", _ascii(argument.strip()))).value)
            case "Shutdown":
                await self._request("SHT", _shutdown_mode(argument or ""))
                return None
            case "Request":
                kind, _, data = argument.lstrip().partition(" ")
                return (await self._request(kind, _ascii(data))).text
            case "RequestBinary":
                return list((await self._request(argument[0], bytes(argument[1]))).value)
        return await super().call(operation, argument)

    async def _request(self, kind: str, data: bytes) -> Reply:
        if not re.fullmatch(r"\w{3}|\w\w ?", kind, re.ASCII):
            cause = f"{kind[:40]!r} is not a command type of two or three characters, such as INI"
            raise ElementError("InvalidArgument", cause)
        if len(data) > MAX_DATA:
            raise ElementError(
                "InvalidArgument", f"{len(data)} bytes are over the limit of {MAX_DATA}"
            )
        if kind.upper() == "SHT" and not self._options.allow_shutdown:
            raise ElementError("NotAllowed", "SHT is refused unless AllowShutdown is set")
        if not (self._session and self._session.is_up):
            raise ElementError(
                "NotConnected", f"the subsystem is not replying; {kind} was not sent"
            )
        try:
            reply = await self._session.ask(kind.ljust(3), data, resend=kind in _READS)
        except OSError as error:
            advice = "" if kind in _READS else ", so read the state before sending it again"
            raise ElementError(
                "OutcomeUnknown", f"{kind}: {error}; outcome unknown{advice}"
            ) from None
        if not reply.accepted:
            raise ElementError("Rejected", reply.text or f"{kind} was rejected, with no reason")
        return reply


def _ascii(text: str) -> bytes:
    if not text.isascii():
        raise ElementError("InvalidArgument", f"{text[:40]!r} is not ASCII; use RequestBinary")
    return text.encode()


def _shutdown_mode(text: str) -> bytes:
    words = text.upper().split()
    if not set(words) <= set(_SHUTDOWN_WORDS):
        cause = f"{text[:40]!r} is not empty, SCRAM, RESTART or SCRAM RESTART"
        raise ElementError("InvalidArgument", cause)
    return " ".join(word for word in _SHUTDOWN_WORDS if word in words).encode()
