"""The bridge to a KATCP instrument."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, ClassVar

from ska_elements.devices.bridge.device import Bridge
from ska_elements.parsing import values
from ska_elements.protocols import Client
from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.operations import OPERATIONS, prepare
from ska_elements.protocols.katcp.options import DEFAULT_PORT, Options
from ska_elements.protocols.katcp.sampling import parse_rule
from ska_elements.protocols.katcp.simulator import simulate
from ska_elements.protocols.watchdog import silence_timeout
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting

_DEFAULT = Options("")


class KatcpBridge(Bridge):
    """Presents a KATCP instrument's sensors as attributes and its requests as commands."""

    Host = setting(values.host, "The instrument's host name or address.")
    Port = setting(values.port, "The instrument's TCP port.", str(DEFAULT_PORT))
    ProtocolVersion = optional_setting(
        values.integer(4, 5),
        "4 if the instrument counts milliseconds, 5 if seconds. Found out when not set.",
    )
    Sampling = list_setting(
        parse_rule,
        "Lines of PATTERN STRATEGY [PARAMETER...], such as 'rx.* period 2', with times in "
        "seconds. The first that matches a sensor counts; the others get 'auto'.",
    )
    PollPeriod = setting(
        values.seconds,
        "Seconds between readings of the sensors that are not sampled.",
        f"{_DEFAULT.poll_period:g}",
    )
    RequestTimeout = setting(
        values.seconds,
        "Seconds that a request may take, unless the instrument gives a hint for it.",
        f"{_DEFAULT.request_timeout:g}",
    )
    SilenceTimeout = setting(
        silence_timeout,
        "Seconds without a message, despite ?watchdog, after which the link counts as lost.",
        f"{_DEFAULT.silence_timeout:g}",
    )
    MaxMessageSize = setting(
        values.integer(1024, 2**28),
        "The longest message in either direction, in bytes on the wire.",
        str(_DEFAULT.max_message_size),
    )
    AllowHalt = setting(values.boolean, "Whether ?halt may be sent.", "false")
    AllowRestart = setting(values.boolean, "Whether ?restart may be sent.", "false")

    operations = OPERATIONS
    _addressing = ("Host", "Port", "ProtocolVersion")
    _tunable: ClassVar = {
        "Sampling": "sampling",
        "PollPeriod": "poll_period",
        "RequestTimeout": "request_timeout",
        "SilenceTimeout": "silence_timeout",
        "AllowHalt": "allow_halt",
        "AllowRestart": "allow_restart",
    }
    _spared_by_wildcards = (
        *("Request", "RequestBinary"),  # What they carry is checked under its own name.
        *("help", "watchdog", "sensor-list", "sensor-value", "version-list", "client-list"),
    )

    def client(self) -> Client:
        return KatcpClient(self._options(self.Host, self.Port, self.ProtocolVersion))

    @asynccontextmanager
    async def simulated_client(self) -> AsyncIterator[Client]:
        async with simulate() as simulator:
            yield KatcpClient(self._options("127.0.0.1", simulator.port, None))

    def _carried_by(self, operation: str, argument: Any) -> Sequence[str]:
        if operation not in (each.name for each in OPERATIONS):
            return ()
        anything = Options("", allow_halt=True, allow_restart=True)
        return [prepare(operation, argument, anything).name.decode()]

    def _options(self, host: str, port: int, version: int | None) -> Options:
        return Options(
            host,
            port,
            version,
            max_message_size=self.MaxMessageSize,
            **self._tuning(),
        )
