"""The client that plays MCS towards one subsystem."""

import re
from typing import Any

from ska_elements.model import Argument, DataType, ElementError, Operation
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.mcs.frames import MAX_DATA, Reply
from ska_elements.protocols.mcs.link import Endpoint
from ska_elements.protocols.mcs.mib import Mib
from ska_elements.protocols.mcs.session import Polling, Session
from ska_elements.protocols.mcs.view import describe

_LABEL = Argument(DataType.STRING, "A MIB label.")
_TEXT = Argument(DataType.STRING, "The text of the reply.")
_BYTES = Argument(DataType.UINT8, "The bytes of the reply.", array=True)

OPERATIONS = (
    Operation("Ping", "Send PNG.", result=Argument(DataType.STRING, "The subsystem's summary.")),
    Operation("Report", "Read any label as text, with RPT.", _LABEL, _TEXT),
    Operation("ReportBinary", "Read any label as bytes, with RPT.", _LABEL, _BYTES),
    Operation(
        "Shutdown",
        "Send SHT, if AllowShutdown is set.",
        Argument(DataType.STRING, "Empty, SCRAM, RESTART or SCRAM RESTART."),
    ),
    Operation(
        "Request",
        "Send any command, once. A return means accepted, not finished.",
        Argument(DataType.STRING, "The type, a space and the exact data: `TMP 72.0`."),
        _TEXT,
    ),
    Operation(
        "RequestBinary",
        "Send any command with binary data, once. A return means accepted, not finished.",
        Argument(DataType.ENCODED, "The type and the data."),
        _BYTES,
    ),
)

_READS = ("PNG", "RPT")
_SHUTDOWN_WORDS = ("SCRAM", "RESTART")


class McsClient(Client):
    """Polls a subsystem's MIB and sends it commands."""

    def __init__(
        self,
        endpoint: Endpoint,
        mib: Mib | None = None,
        polling: Polling | None = None,
        allow_shutdown: bool = False,
    ) -> None:
        self._endpoint = endpoint
        self._mib = mib or Mib()
        self._polling = polling or Polling()
        self._allow_shutdown = allow_shutdown
        self._session: Session | None = None

    async def run(self, sink: Sink) -> None:
        await sink.describe(describe(self._mib))
        self._session = Session(self._endpoint, self._mib, self._polling, sink)
        await self._session.run()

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
            raise ElementError("BadArgument", cause)
        if len(data) > MAX_DATA:
            raise ElementError("BadArgument", f"{len(data)} bytes are over the limit of {MAX_DATA}")
        if kind.upper() == "SHT" and not self._allow_shutdown:
            raise ElementError("NotAllowed", "SHT is refused unless AllowShutdown is set")
        if not (self._session and self._session.is_up):
            raise ElementError(
                "NotConnected", f"the subsystem is not replying; {kind} was not sent"
            )
        try:
            reply = await self._session.ask(kind.ljust(3), data, resend=kind in _READS)
        except OSError as error:
            if kind in _READS:
                raise ElementError("NoReply", f"{kind}: {error}") from None
            cause = f"{kind}: {error}; outcome unknown, so read the state before sending it again"
            raise ElementError("OutcomeUnknown", cause) from None
        if not reply.accepted:
            raise ElementError("Rejected", reply.text or f"{kind} was rejected, with no reason")
        return reply


def _ascii(text: str) -> bytes:
    if not text.isascii():
        raise ElementError("BadArgument", f"{text[:40]!r} is not ASCII; use RequestBinary")
    return text.encode()


def _shutdown_mode(text: str) -> bytes:
    words = text.upper().split()
    if not set(words) <= set(_SHUTDOWN_WORDS):
        cause = f"{text[:40]!r} is not empty, SCRAM, RESTART or SCRAM RESTART"
        raise ElementError("BadArgument", cause)
    return " ".join(word for word in _SHUTDOWN_WORDS if word in words).encode()
