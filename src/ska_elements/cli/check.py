"""`ska-elements check`."""

import contextlib
from pathlib import Path

import click

from ska_elements.cli.database import TangoHost
from ska_elements.cli.terminal import count, say
from ska_elements.facility.check import check_file
from ska_elements.facility.database import connected
from ska_elements.facility.description import Facility

file_argument = click.argument("file", type=click.Path(readable=False, path_type=Path))


@click.command()
@file_argument
@click.option(
    "--tango-host",
    type=TangoHost(),
    help="Let properties name this database's devices and aliases, and ask those that are running"
    " for the attributes and commands that FILE uses.",
)
def check(file: Path, tango_host: str | None) -> None:
    """Report every mistake in a facility file, with its line."""
    facility = load(file, tango_host, ask_devices=True)
    devices, servers = count(facility.devices, "device"), count(facility.servers, "server")
    say(f"{file}: OK, {devices} in {servers}")


def load(
    file: Path,
    tango_host: str | None = None,
    *,
    warnings: bool = True,
    err: bool = False,
    ask_devices: bool = False,
) -> Facility:
    """Print a file's errors and warnings, and exit if there are errors."""
    with connected(tango_host) if tango_host else contextlib.nullcontext() as db:
        checked = check_file(file, db=db, ask_devices=ask_devices)
    for finding in checked.findings:
        if warnings or finding.is_error:
            say(str(finding), err=err)
    if not checked.facility:
        errors = [finding for finding in checked.findings if finding.is_error]
        raise click.ClickException(f"found {count(errors, 'mistake')}")
    return checked.facility
