"""`ska-elements check`."""

from pathlib import Path

import click

from ska_elements.cli.parameters import Address
from ska_elements.cli.terminal import count, say
from ska_elements.facility.check import check_file
from ska_elements.facility.database import connected, registered_devices
from ska_elements.facility.description import Facility

file_argument = click.argument("file", type=click.Path(readable=False, path_type=Path))


@click.command()
@file_argument
@click.option(
    "--tango-host",
    type=Address(),
    help="Let properties name the devices that this database already has.",
)
def check(file: Path, tango_host: tuple[str, int] | None) -> None:
    """Report every mistake in a facility file, with its line."""
    facility = load(file, tango_host)
    devices, servers = count(facility.devices, "device"), count(facility.servers, "server")
    say(f"{file}: OK, {devices} in {servers}")


def load(
    file: Path,
    tango_host: tuple[str, int] | None = None,
    *,
    warnings: bool = True,
    err: bool = False,
) -> Facility:
    """Print a file's errors and warnings, and exit if there are errors."""
    elsewhere = []
    if tango_host:
        with connected("{}:{}".format(*tango_host)) as db:
            elsewhere = registered_devices(db)
    checked = check_file(file, elsewhere)
    for finding in checked.findings:
        if warnings or finding.is_error:
            say(str(finding), err=err)
    if not checked.facility:
        errors = [finding for finding in checked.findings if finding.is_error]
        raise click.ClickException(f"found {count(errors, 'mistake')}")
    return checked.facility
