"""`ska-elements sim delayline`, `probe delayline`, and the `delayline` commands for log files."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import click

from ska_elements.cli.delayline_logs import delayline
from ska_elements.cli.instrument import print_entry, print_snapshot, run_simulator
from ska_elements.cli.parameters import Address, Duration
from ska_elements.parsing import values
from ska_elements.protocols.concurrency import running
from ska_elements.protocols.delayline.client import DelayLineClient
from ska_elements.protocols.delayline.codec import Codec, load_codec
from ska_elements.protocols.delayline.commands import LINES, Numbering
from ska_elements.protocols.delayline.options import DEFAULT_PORT, Options
from ska_elements.protocols.delayline.simulator.site import Simulator
from ska_elements.protocols.delayline.simulator.station import HOOKS
from ska_elements.protocols.network import host_port
from ska_elements.protocols.snapshot import Snapshot

__all__ = ["delayline", "probe", "sim"]

_codec_option = click.option(
    "--codec",
    type=load_codec,
    default="msgpack",
    metavar="NAME",
    help="The byte encoding: msgpack, or package.module:Class.",
)


@click.command(
    epilog="\b\nHooks:\n" + "\n".join(f"  {hook:12} {about}" for hook, about in HOOKS.items())
)
@click.option("--lines", type=click.IntRange(1, LINES), default=1, help="How many delay lines.")
@click.option("--host", type=values.host, default="127.0.0.1", metavar="HOST", help="The bridge.")
@click.option("--port", type=click.IntRange(1, 65535), default=DEFAULT_PORT, help="Its Port.")
@click.option(
    "--data-address",
    type=Address(),
    help="Where the VME takes trajectories.  [default: a free port of 127.0.0.1]",
)
@click.option(
    "--numbering",
    type=click.Choice(list(Numbering.__members__), case_sensitive=False),
    default="ONE_BASED",
    help="As the bridge's TrolleyNumbering.",
)
@click.option(
    "--fault",
    "faults",
    type=(Duration(0, 1e9), str, str),
    multiple=True,
    metavar="SECONDS SUBSYSTEM HOOK",
    help="Misbehave after a time, as in --fault 10 TRLY1 silence. May be repeated.",
)
@_codec_option
def sim(
    lines: int,
    host: str,
    port: int,
    data_address: tuple[str, int] | None,
    numbering: str,
    faults: tuple[tuple[float, str, str], ...],
    codec: Codec,
) -> None:
    """Simulate delay lines, which connect to a bridge and keep trying until it is there."""
    simulator = Simulator(lines, codec, Numbering[numbering])

    @contextlib.asynccontextmanager
    async def simulate() -> AsyncIterator[None]:
        for seconds, subsystem, text in faults:
            station, hook = simulator.read_hook(f"{subsystem} {text}")
            asyncio.get_running_loop().call_later(seconds, station.inject, hook)
        async with (
            simulator.listening(*data_address or ()),
            simulator.connecting(host, port),
            running(simulator.run()),
        ):
            yield

    def greeting(_: None) -> str:
        sinks = " ".join(f"{name}={host_port(*at)}" for name, at in simulator.data_sinks.items())
        return (
            f"Delay-line simulator connecting {len(simulator.stations)} subsystems to "
            f"{host_port(host, port)}. TrolleyNumbering: {numbering}. DataSinks: {sinks}"
        )

    run_simulator(simulate(), greeting)


@click.command()
@click.argument(
    "address",
    type=Address(DEFAULT_PORT),
    default=f"127.0.0.1:{DEFAULT_PORT}",
    metavar="[HOST[:PORT]]",
)
@click.option("--seconds", type=Duration(0.1, 86400), default=4.0, help="How long to listen.")
@_codec_option
def probe(address: tuple[str, int], seconds: float, codec: Codec) -> None:
    """Listen as the workstation, and show what connects and the facility entry for it."""
    host, port = address
    client = DelayLineClient(Options(host, port, codec=codec))

    async def listen() -> Snapshot:
        async with Snapshot().following(client) as snapshot:
            await snapshot.until(lambda: snapshot.is_connected)
            await asyncio.sleep(seconds)
            return snapshot

    try:
        snapshot = asyncio.run(listen())
    except OSError as error:
        raise click.ClickException(str(error)) from None
    if not (heard := snapshot.readings["subsystems"].value):
        cause = "".join(f"; ignored input {what}" for what in list(snapshot.bad_inputs)[:1])
        raise click.ClickException(
            f"no subsystem reported to {host_port(host, port)} in {seconds:g} s{cause}"
        )
    print_snapshot(snapshot)
    print_entry(
        "DelayLineBridge", {"ListenAddress": host, "Port": port, "ExpectedSubsystems": heard}
    )
