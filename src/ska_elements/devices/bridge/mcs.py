"""The bridge to an LWA subsystem."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any, ClassVar

from ska_elements.devices.bridge.device import Bridge, impossible_actions
from ska_elements.model import Point
from ska_elements.parsing import values
from ska_elements.protocols import Client
from ska_elements.protocols.mcs.client import McsClient
from ska_elements.protocols.mcs.codec import subsystem_name
from ska_elements.protocols.mcs.mib import Mib
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.mirror import describe
from ska_elements.protocols.mcs.operations import OPERATIONS
from ska_elements.protocols.mcs.options import MAX_RATE, MAX_TIMEOUT, MIN_RATE, Options
from ska_elements.protocols.mcs.simulator import simulate
from ska_elements.protocols.mcs.subsystem import Subsystem as SimulatedSubsystem
from ska_elements.runtime.publish.definitions import is_amendable
from ska_elements.runtime.server.settings import optional_setting, setting

_DEFAULT = Options("", 0, "")
_SIMULATED = "SIM"
_TYPES = {"Ping": "PNG", "Report": "RPT", "ReportBinary": "RPT", "Shutdown": "SHT"}


def _check_mib(text: str) -> tuple[str, ...]:
    load_mib(values.path(text))
    return ()


class McsBridge(Bridge):
    """Plays MCS to an LWA subsystem, and presents its MIB entries as attributes."""

    Host = setting(values.host, "The subsystem's host name or address.")
    Port = setting(values.port, "The UDP port that the subsystem listens on.")
    Subsystem = setting(subsystem_name, "The subsystem's name on the wire, such as SHL or DR1.")
    ReplyPort = setting(
        values.integer(0, 65535),
        "The UDP port that the subsystem sends replies to; 0 if it is the request's own port.",
        "0",
    )
    ListenAddress = setting(
        values.host, "The address of this host that the subsystem sends replies to.", "127.0.0.1"
    )
    ReplyHost = optional_setting(values.host, "The address that replies come from, if not Host.")
    MibFile = optional_setting(
        values.path,
        "MCS's MIB init file, or a YAML MIB file. Without one, the reserved entries are polled.",
        check=_check_mib,
    )
    MibFile.includes = lambda path: load_mib(path).included
    PollPeriod = setting(
        values.seconds,
        "Seconds between readings of an entry that has no period of its own.",
        f"{_DEFAULT.poll_period:g}",
    )
    MaxPollRate = setting(
        values.number(MIN_RATE, MAX_RATE),
        "The most requests that polling sends in a second.",
        f"{_DEFAULT.max_poll_rate:g}",
    )
    RequestTimeout = setting(
        values.duration(0.1, MAX_TIMEOUT),
        "Seconds that a reply may take. The link is lost after 3 s more with no reply at all.",
        f"{_DEFAULT.request_timeout:g}",
    )
    AllowShutdown = setting(values.boolean, "Whether SHT may be sent.", "false")

    operations = OPERATIONS
    _addressing = ("Host", "Port", "Subsystem", "ReplyPort", "ReplyHost", "ListenAddress")
    _tunable: ClassVar = {
        "MibFile": "mib",
        "PollPeriod": "poll_period",
        "MaxPollRate": "max_poll_rate",
        "RequestTimeout": "request_timeout",
        "AllowShutdown": "allow_shutdown",
    }
    _spared_by_wildcards = (
        *("Request", "RequestBinary"),  # What they carry is checked under its own name.
        *("Ping", "Report", "ReportBinary", "PNG", "RPT"),
    )

    @staticmethod
    def conflicts(settings: Any) -> Iterable[tuple[str, int, str]]:
        return impossible_actions(settings, OPERATIONS)

    def client(self) -> Client:
        options = replace(
            self._options(self.Host, self.Port, self.Subsystem, self._mib() or Mib()),
            reply_port=self.ReplyPort,
            listen_address=self.ListenAddress,
            reply_host=self.ReplyHost,
            reference_file=self.state_path("references.json"),
        )
        return McsClient(options)

    @asynccontextmanager
    async def simulated_client(self) -> AsyncIterator[Client]:
        subsystem = SimulatedSubsystem(_SIMULATED, self._mib())
        async with simulate(subsystem=subsystem) as simulator:
            yield McsClient(self._options("127.0.0.1", simulator.port, _SIMULATED, subsystem.mib))

    def _carried_by(self, operation: str, argument: Any) -> Sequence[str]:
        match operation:
            case "Request":
                kind = argument.lstrip().partition(" ")[0]
            case "RequestBinary":
                kind = argument[0].strip()
            case _:
                kind = _TYPES.get(operation, operation)
        return [kind, *(name for name, sent in _TYPES.items() if sent == kind.upper())]

    def _inhibitable_names(self) -> list[str] | None:
        if (names := super()._inhibitable_names()) is None:
            return None
        # A subsystem does not list its command types, so whatever could be one counts.
        shortest = (name.replace("*", "") or "INI" for name in self._inhibits.names)
        return names + [name for name in shortest if len(name) <= 3]

    def _needs_new_link(self, changed: set[str]) -> bool:
        # The simulator is made from the MIB.
        return super()._needs_new_link(changed) or (self._is_simulated and "MibFile" in changed)

    def _option(self, name: str) -> Any:
        return (self._mib() or Mib()) if name == "MibFile" else super()._option(name)

    def _keeps(self, settings: Any) -> Callable[[Point], bool]:
        is_selected = super()._keeps(settings)
        mib = load_mib(settings.MibFile) if settings.MibFile else None
        mib = SimulatedSubsystem(_SIMULATED, mib).mib if self._is_simulated else mib or Mib()
        points = {point.name: point for point in describe(mib).points}
        return lambda old: (
            is_selected(old) and old.name in points and is_amendable(old, points[old.name])
        )

    def _mib(self) -> Mib | None:
        return load_mib(self.MibFile) if self.MibFile else None

    def _options(self, host: str, port: int, subsystem: str, mib: Mib) -> Options:
        tuning = self._tuning(self._tunable.keys() - {"MibFile"})
        return Options(host, port, subsystem, mib=mib, **tuning)
