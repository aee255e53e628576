"""What every protocol's `sim` and `probe` commands share."""

import asyncio
import signal
import textwrap
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Any, TypeVar

import click
import yaml

from ska_elements.cli.parameters import Duration
from ska_elements.cli.terminal import print_table, say
from ska_elements.model import DataType, HealthState, Point, Quality, Reading
from ska_elements.parsing.text import printable
from ska_elements.protocols import Client
from ska_elements.protocols.network import cause_of, host_port
from ska_elements.protocols.snapshot import Snapshot

T = TypeVar("T")

_LONGEST_VALUE = 40

timeout_option = click.option(
    "--timeout",
    type=Duration(0.001, 86400),
    default=10.0,
    metavar="SECONDS",
    help="How long to wait for the instrument.",
)


def listen_options(default_port: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Give a `sim` command `--host` and `--port`."""
    host = click.option("--host", default="127.0.0.1", help="The address to listen on.")
    port = click.option(
        "--port",
        type=click.IntRange(0, 65535),
        default=default_port,
        help="The port to listen on; 0 picks a free one.",
    )
    return lambda command: host(port(command))


def run_simulator(
    simulator: AbstractAsyncContextManager[T],
    greeting: Callable[[T], str],
    what: str = "the simulator",
) -> None:
    """Enter a simulator, print a line that says where it listens, and leave it on a signal."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with AsyncExitStack() as stack:
            try:
                running = await stack.enter_async_context(simulator)
            except (OSError, ValueError) as error:
                raise click.ClickException(f"cannot start {what}: {error}") from None
            say(greeting(running))
            await stop.wait()

    asyncio.run(run())


def take_snapshot(client: Client, address: tuple[str, int], timeout: float) -> Snapshot:
    """Connect once, and return the description and first readings."""

    async def run() -> Snapshot:
        async with Snapshot().following(client) as snapshot:
            await snapshot.until(lambda: snapshot.is_connected, timeout)
            bounds = client.clock_meter.bounds().values() if client.clock_meter else ()
            snapshot.clock_offset = max((each.offset for each in bounds), key=abs, default=None)
            return snapshot

    return ask(run(), address, timeout)


def ask(question: Coroutine[Any, Any, T], address: tuple[str, int], timeout: float) -> T:
    """Run a conversation with an instrument, and turn its failure into a message."""
    try:
        return asyncio.run(question)
    except OSError as error:
        where, cause = host_port(*address), printable(cause_of(error))
        cause = cause or f"no answer in {timeout:g} s"
        raise click.ClickException(cause if where in cause else f"{where}: {cause}") from None


def print_snapshot(snapshot: Snapshot) -> None:
    """Print an instrument's points with their values, its operations and its health."""
    points, operations = snapshot.description.points, snapshot.description.operations
    print_table(
        [
            ("POINT", "TYPE", "VALUE", "UNIT", "QUALITY", "DESCRIPTION"),
            *(_row(point, snapshot.readings.get(point.name)) for point in points),
        ]
    )
    if operations:
        say()
        rows = ((each.name, " ".join(each.description.split())) for each in operations)
        print_table([("OPERATION", "DESCRIPTION"), *rows])
    say()
    say(f"Points: {len(points)}. Operations: {len(operations)}.")
    if snapshot.clock_offset is not None:
        say(f"clockOffset: {snapshot.clock_offset:.3f} s")
    if snapshot.health.state is not HealthState.OK:
        say(f"Health {snapshot.health.state.name}: {'; '.join(snapshot.health.reasons)}")
    for what in snapshot.bad_inputs:
        say(f"Ignored: {what}")


def print_entry(tango_class: str, properties: Mapping[str, object]) -> None:
    """Print the lines of a facility file that bridge this instrument."""
    name = f"element/{tango_class.lower().removesuffix('bridge')}/1"
    entry = {
        "class": tango_class,
        "adminMode": "ONLINE",
        "properties": {
            key: value if isinstance(value, int | float | list) else str(value)
            for key, value in properties.items()
        },
    }
    say()
    say("# Facility entry. Choose a name of your own.")
    say("devices:")
    click.echo(textwrap.indent(yaml.safe_dump({name: entry}, sort_keys=False), "  "), nl=False)


def _row(point: Point, reading: Reading | None) -> tuple[str, ...]:
    kind = point.dtype.value + "".join(f"[{size}]" for size in point.shape)
    return (
        point.name,
        f"{kind}, writable" if point.writable else kind,
        _value(point, reading) if reading and reading.quality is not Quality.INVALID else "-",
        point.unit,
        reading.quality.name if reading else "-",
        " ".join(point.description.split()),
    )


def _value(point: Point, reading: Reading) -> str:
    if point.dtype is DataType.ENUM and not point.shape:
        text: str = point.labels[reading.value]
    else:
        text = " ".join(str(reading.value).split()) if point.shape else str(reading.value)
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
