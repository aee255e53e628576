"""`ska-elements sim mcs` and `ska-elements probe mcs`."""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path

import click

from ska_elements.cli.instrument import (
    ask,
    listen_options,
    print_entry,
    print_snapshot,
    run_simulator,
    take_snapshot,
    timeout_option,
)
from ska_elements.cli.parameters import Address
from ska_elements.cli.terminal import say
from ska_elements.model import Quality
from ska_elements.parsing import values
from ska_elements.protocols.mcs.client import McsClient
from ska_elements.protocols.mcs.codec import EVERYONE, subsystem_name
from ska_elements.protocols.mcs.mib import Mib
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.options import MAX_RATE, MIN_RATE, Options
from ska_elements.protocols.mcs.simulator import simulate
from ska_elements.protocols.mcs.subsystem import Subsystem
from ska_elements.protocols.mcs.survey import as_yaml, survey
from ska_elements.protocols.network import host_port

_mib_option = click.option(
    "--mib-file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="MCS's MIB init file, or a YAML MIB file.",
)
_reply_port_option = click.option(
    "--reply-port",
    type=click.IntRange(0, 65535),
    default=0,
    help="The port that replies go to; 0 is the request's own.",
)


@click.command()
@listen_options(1738)
@_reply_port_option
@click.option("--subsystem", type=subsystem_name, default="SHL", metavar="NAME", help="Its name.")
@_mib_option
def sim(host: str, port: int, reply_port: int, subsystem: str, mib_file: Path | None) -> None:
    """Simulate an LWA subsystem: a small shelter, or any MIB.

    Its commands SET, SUM, MUT, REJ, LOS, DUP, LAG, CLK, HNG, BAD and UNS cause faults, and CLR
    clears them.
    """
    mib = load_mib(mib_file) if mib_file else None
    name = f"MCS simulator {subsystem.strip()}"
    run_simulator(
        simulate(host, port, Subsystem(subsystem, mib), reply_port),
        lambda simulator: f"{name} listening on {host_port(host, simulator.port)}",
    )


@click.command()
@click.argument("address", type=Address(), metavar="HOST:PORT")
@_reply_port_option
@click.option(
    "--listen-address",
    type=values.host,
    default="127.0.0.1",
    metavar="ADDRESS",
    help="The address of this host that replies go to.",
)
@click.option(
    "--reply-host",
    type=values.host,
    metavar="ADDRESS",
    help="The address that replies come from, if not HOST.",
)
@click.option(
    "--subsystem",
    type=subsystem_name,
    metavar="NAME",
    help="Its name. Asked for when not given.",
)
@_mib_option
@click.option(
    "--max-poll-rate",
    type=click.FloatRange(MIN_RATE, MAX_RATE),
    default=Options("", 0, "").max_poll_rate,
    metavar="RATE",
    help="The most requests to send in a second.",
)
@timeout_option
def probe(
    address: tuple[str, int],
    reply_port: int,
    listen_address: str,
    reply_host: str | None,
    subsystem: str | None,
    mib_file: Path | None,
    max_poll_rate: float,
    timeout: float,
) -> None:
    """Show an LWA subsystem's reserved entries and its facility entry.

    With a MIB file, try every label instead, and print a YAML MIB file with the types seen.
    """
    mib = load_mib(mib_file) if mib_file else Mib()
    options = Options(*address, subsystem or EVERYONE, reply_port, listen_address, reply_host)
    if not subsystem:
        options = replace(options, subsystem=_ask_name(options, timeout))
    if mib_file:
        options = replace(options, mib=mib, max_poll_rate=max_poll_rate)
        _print_survey(options, mib_file.absolute(), timeout)
    else:
        print_snapshot(take_snapshot(McsClient(options), address, timeout))
        print_entry("McsBridge", _properties(options))


def _ask_name(options: Options, timeout: float) -> str:
    address = options.host, options.port
    reading = take_snapshot(McsClient(options), address, timeout).readings.get("SUBSYSTEM")
    try:
        return subsystem_name((reading and reading.value) or "")
    except ValueError:
        cause = f"{host_port(*address)} does not tell its name; give --subsystem"
        raise click.ClickException(cause) from None


def _print_survey(options: Options, source: Path, timeout: float) -> None:
    readings = ask(survey(options, timeout), (options.host, options.port), timeout)
    failed = sum(reading.quality is Quality.INVALID for reading in readings.values())
    say(f"# Labels tried: {len(readings)}. Without a value: {failed}.")
    say("# Save this as mib.yaml, and add `skip: true` to entries that will never have one.")
    for line in as_yaml(source, options.mib, readings):
        say(line)
    with contextlib.redirect_stdout(sys.stderr):  # Standard output is the MIB file.
        print_entry("McsBridge", {**_properties(options), "MibFile": "mib.yaml"})


def _properties(options: Options) -> dict[str, object]:
    properties: dict[str, object] = {
        "Host": options.host,
        "Port": options.port,
        "Subsystem": options.subsystem.strip(),
        "ReplyPort": options.reply_port,
        "ListenAddress": options.listen_address,
    }
    return properties | ({"ReplyHost": options.reply_host} if options.reply_host else {})
