"""The bridge to a SECoP node."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar

from ska_elements.devices.bridge.device import Bridge
from ska_elements.parsing import values
from ska_elements.protocols import Client
from ska_elements.protocols.secop.client import SecopClient
from ska_elements.protocols.secop.codec import log_level
from ska_elements.protocols.secop.operations import OPERATIONS
from ska_elements.protocols.secop.options import DEFAULT_PORT, Options
from ska_elements.protocols.secop.simulator import simulate
from ska_elements.protocols.watchdog import silence_timeout
from ska_elements.runtime.server.settings import setting

_DEFAULT = Options("")


class SecopBridge(Bridge):
    """Presents a SECoP node's parameters as attributes and its commands as commands."""

    Host = setting(values.host, "The node's host name or address.")
    Port = setting(values.port, "The node's TCP port.", str(DEFAULT_PORT))
    SilenceTimeout = setting(
        silence_timeout,
        "Seconds without a message, despite a ping, after which the link counts as lost.",
        f"{_DEFAULT.silence_timeout:g}",
    )
    NodeLogLevel = setting(
        log_level,
        "What the node is asked to log to this device: off, error, info or debug.",
        "error",
    )

    operations = OPERATIONS
    _addressing = ("Host", "Port")
    _tunable: ClassVar = {"SilenceTimeout": "silence_timeout", "NodeLogLevel": "log_level"}
    _spared_by_wildcards = ("Read", "Describe")

    def client(self) -> Client:
        return SecopClient(self._options(self.Host, self.Port))

    @asynccontextmanager
    async def simulated_client(self) -> AsyncIterator[Client]:
        async with simulate() as simulator:
            yield SecopClient(self._options("127.0.0.1", simulator.port))

    def _options(self, host: str, port: int) -> Options:
        return Options(host, port, **self._tuning())
