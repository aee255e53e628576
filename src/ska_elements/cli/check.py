"""`ska-elements check`."""

import contextlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import click

from ska_elements.cli.database import TangoHost
from ska_elements.cli.parameters import set_option, template_values
from ska_elements.cli.terminal import count, say
from ska_elements.facility.check import check_file
from ska_elements.facility.database import connected
from ska_elements.facility.description import Facility
from ska_elements.parsing.templates import read_source

_Command = TypeVar("_Command", bound=Callable[..., Any])


def file_argument(command: _Command) -> _Command:
    """Give a command a facility FILE, and the `--set` that `load` renders it with."""
    argument = click.argument("file", type=click.Path(readable=False, path_type=Path))
    return argument(set_option(command))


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


@click.command()
@file_argument
def render(file: Path) -> None:
    """Print the text that a facility or rule template makes, without checking it."""
    click.echo(read_source(file, template_values()).text.encode(), nl=False)


def load(
    file: Path,
    tango_host: str | None = None,
    *,
    warnings: bool = True,
    err: bool = False,
    ask_devices: bool = False,
    leaving: Collection[str] = (),
) -> Facility:
    """Print a file's errors and warnings, and exit if there are errors."""
    with connected(tango_host) if tango_host else contextlib.nullcontext() as db:
        checked = check_file(
            file, db=db, ask_devices=ask_devices, leaving=leaving, values=template_values()
        )
    for finding in checked.findings:
        if warnings or finding.is_error:
            say(str(finding), err=err)
    if not checked.facility:
        errors = [finding for finding in checked.findings if finding.is_error]
        raise click.ClickException(f"found {count(errors, 'mistake')}")
    return checked.facility
