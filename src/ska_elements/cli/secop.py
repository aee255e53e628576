"""`ska-elements sim secop` and `ska-elements probe secop`."""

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
from ska_elements.protocols.network import host_port
from ska_elements.protocols.secop.client import SecopClient
from ska_elements.protocols.secop.options import DEFAULT_PORT, Options
from ska_elements.protocols.secop.simulator import simulate


@click.command()
@listen_options(DEFAULT_PORT)
def sim(host: str, port: int) -> None:
    """Run a simulated SECoP node. Its module `faults` has commands that make it misbehave."""
    run_simulator(
        simulate(host, port),
        lambda simulator: f"SECoP simulator listening on {host_port(host, simulator.port)}",
    )


@click.command()
@click.argument("address", type=Address(DEFAULT_PORT), metavar="HOST[:PORT]")
@timeout_option
def probe(address: tuple[str, int], timeout: float) -> None:
    """Show what a SECoP node offers, and print its facility entry."""
    host, port = address
    options = Options(host, port, silence_timeout=timeout)
    print_snapshot(take_snapshot(SecopClient(options), address, timeout))
    print_entry("SecopBridge", {"Host": host, "Port": port})
