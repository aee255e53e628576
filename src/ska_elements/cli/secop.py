"""`ska-elements sim secop` and `ska-elements probe secop`."""

import click

from ska_elements.cli.instrument import (
    Address,
    listen_options,
    print_entry,
    print_snapshot,
    run_simulator,
    take_snapshot,
    timeout_option,
)
from ska_elements.protocols.secop.client import DEFAULT_PORT, SecopClient
from ska_elements.protocols.secop.simulator import simulate


@click.command()
@listen_options(DEFAULT_PORT)
def sim(host: str, port: int) -> None:
    """Run a simulated SECoP node. Its module `faults` has commands that make it misbehave."""
    run_simulator(
        simulate(host, port), lambda node: f"SECoP simulator listening on {host}:{node.port}"
    )


@click.command()
@click.argument("address", type=Address(DEFAULT_PORT))
@timeout_option
def probe(address: tuple[str, int], timeout: float) -> None:
    """Show what a SECoP node offers, and print its facility entry."""
    host, port = address
    print_snapshot(take_snapshot(SecopClient(host, port, timeout), f"{host}:{port}", timeout))
    print_entry("SecopBridge", {"Host": host, "Port": port})
