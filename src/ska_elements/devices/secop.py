"""The bridge to a SECoP node."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ska_elements.devices.bridge import Bridge
from ska_elements.model import values
from ska_elements.protocols import Client
from ska_elements.protocols.secop.client import (
    DEFAULT_PORT,
    OPERATIONS,
    SILENCE_TIMEOUT,
    SecopClient,
)
from ska_elements.protocols.secop.codec import log_level
from ska_elements.protocols.secop.simulator import simulate
from ska_elements.runtime.settings import setting


class SecopBridge(Bridge):
    """Presents a SECoP node's parameters as attributes and its commands as commands."""

    Host = setting(values.host, "The node's host name or address.")
    Port = setting(values.port, "The node's TCP port.", str(DEFAULT_PORT))
    SilenceTimeout = setting(
        values.number(0.1, 86400),
        "Seconds without a message, despite a ping, after which the link counts as lost.",
        f"{SILENCE_TIMEOUT:g}",
    )
    NodeLogLevel = setting(
        log_level,
        "What the node is asked to log to this device: off, error, info or debug.",
        "error",
    )

    operations = OPERATIONS

    def client(self) -> Client:
        return SecopClient(self.Host, self.Port, self.SilenceTimeout, self.NodeLogLevel)

    @asynccontextmanager
    async def simulated_client(self) -> AsyncIterator[Client]:
        async with simulate() as node:
            yield SecopClient("127.0.0.1", node.port, self.SilenceTimeout, self.NodeLogLevel)
