"""`ska-elements sim katcp` and `ska-elements probe katcp`."""

import click

from ska_elements.cli.instrument import (
    listen_options,
    print_entry,
    print_snapshot,
    run_simulator,
    take_snapshot,
    timeout_option,
)
from ska_elements.cli.parameters import Address
from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.options import DEFAULT_PORT, Options
from ska_elements.protocols.katcp.simulator import simulate
from ska_elements.protocols.katcp.simulator.server import PROTOCOLS
from ska_elements.protocols.network import host_port


@click.command()
@listen_options(DEFAULT_PORT)
@click.option(
    "--protocol",
    type=click.Choice(list(PROTOCOLS)),
    default="5.1",
    help="The KATCP version. bare has no greeting and no sampling.",
)
def sim(host: str, port: int, protocol: str) -> None:
    """Simulate a KATCP radio receiver.

    Its requests named sim-* cause faults; ?help lists them.
    """
    run_simulator(
        simulate(host, port, protocol),
        lambda simulator: f"KATCP simulator listening on {host_port(host, simulator.port)}",
    )


@click.command()
@click.argument("address", type=Address(DEFAULT_PORT), metavar="HOST[:PORT]")
@timeout_option
def probe(address: tuple[str, int], timeout: float) -> None:
    """Show a KATCP instrument's sensors and requests, and its facility entry."""
    host, port = address
    options = Options(host, port, request_timeout=timeout / 2, silence_timeout=timeout)
    print_snapshot(take_snapshot(KatcpClient(options), address, timeout))
    print_entry("KatcpBridge", {"Host": host, "Port": port})
