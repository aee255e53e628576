"""`ska-elements export`."""

import json
from collections.abc import Iterable
from pathlib import Path

import click

from ska_elements.cli.check import file_argument, load
from ska_elements.cli.register import REMOTE_FOLDER, folder_option
from ska_elements.cli.terminal import say
from ska_elements.facility.compose import as_compose, with_simulators
from ska_elements.facility.containers import bundle
from ska_elements.facility.description import Facility
from ska_elements.facility.helm import as_values
from ska_elements.facility.passwords import refuse_passwords
from ska_elements.facility.paths import with_folder, with_state_directory
from ska_elements.facility.writer import as_dsconfig, as_yaml

_include_option = click.option(
    "--include",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    multiple=True,
    help="A file to take along that no property names, such as one that a MIB file refers to.",
)


@click.group()
def export() -> None:
    """Print a facility in the form that another tool reads."""


@export.command()
@file_argument
@click.option(
    "--state-dir",
    type=REMOTE_FOLDER,
    help="The folder for the files of devices that FILE gives no StateDirectory.",
)
@folder_option
def dsconfig(file: Path, state_dir: Path | None, folder: Path | None) -> None:
    """Print JSON for json2tango."""
    facility = _load(file)
    if folder:
        facility = with_folder(facility, file, folder.absolute())
    if state_dir:
        facility = with_state_directory(facility, state_dir.absolute())
    if any(each.host or each.level for each in facility.placements.values()):
        _warn(["dsconfig has no place for Starter's hosts and levels; `register` sets them"])
    click.echo(json.dumps(as_dsconfig(facility), indent=2))


@export.command()
@file_argument
@click.option(
    "--simulators",
    is_flag=True,
    help="Connect every bridge to a simulator in a container, and put it in TEST mode.",
)
@_include_option
def compose(file: Path, simulators: bool, include: tuple[Path, ...]) -> None:
    """Print a docker-compose.yml."""
    facility = _load(file)
    if simulators:
        facility = with_simulators(facility)
    packed = bundle(facility, file, include)
    _warn(packed.warnings)
    _print_yaml("compose --simulators" if simulators else "compose", as_compose(packed, simulators))


@export.command()
@file_argument
@_include_option
def helm(file: Path, include: tuple[Path, ...]) -> None:
    """Print values for the ska-elements chart."""
    packed = bundle(_load(file), file, include)
    _warn(packed.warnings)
    _print_yaml("helm", as_values(packed))


def _load(file: Path) -> Facility:
    facility = load(file, err=True)
    refuse_passwords(facility, file, "export")
    return facility


def _warn(warnings: Iterable[str]) -> None:
    for text in warnings:
        say(f"warning: {text}", err=True)


def _print_yaml(form: str, data: object) -> None:
    head = f"# Written by `ska-elements export {form}`. Change the facility file, not this.\n"
    # As bytes, since the programs that read it expect UTF-8 whatever the terminal's encoding.
    click.echo((head + as_yaml(data)).encode(), nl=False)
