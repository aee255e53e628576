"""`ska-elements backup` and `restore`."""

import contextlib
import shlex
import time
from pathlib import Path

import click

from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.cli.check import file_argument, load
from ska_elements.cli.database import TangoHost
from ska_elements.cli.terminal import count, say
from ska_elements.cli.up import FOLDER, host_option, port_option, up
from ska_elements.facility.backup.manifest import FACILITY, Manifest
from ska_elements.facility.backup.restoring import is_original_running, unpack
from ska_elements.facility.backup.taking import take
from ska_elements.facility.database import connected
from ska_elements.facility.paths import default_state

_ZIP = click.Path(dir_okay=False, path_type=Path)


@click.command()
@file_argument
@click.argument("output", type=_ZIP)
@click.option(
    "--state-dir",
    type=FOLDER,
    show_default="FILE, ending in .state",
    help="The state folder that `up` or `register` was given.",
)
@click.option(
    "--tango-host",
    type=TangoHost(),
    help="The site's database, if the element runs on one. It is not copied.",
)
def backup(file: Path, output: Path, state_dir: Path | None, tango_host: str | None) -> None:
    """Copy the element of FILE, running or not, into the new ZIP file OUTPUT."""
    facility = load(file, tango_host, warnings=False)
    with connected(tango_host) if tango_host else contextlib.nullcontext() as db:
        found = take(facility, file, state_dir or default_state(file, facility), output, db)
    _describe(found, output)


@click.command()
@click.argument("backup", type=_ZIP)
@click.argument("folder", type=FOLDER)
@port_option
@host_option
@click.option("--no-start", is_flag=True, help="Only fill FOLDER, for `up` to run later.")
@click.pass_context
def restore(
    context: click.Context, backup: Path, folder: Path, port: int, host: str | None, no_start: bool
) -> None:
    """Unpack BACKUP into a new or empty FOLDER, and run it there as `up` does.

    Stop the original first, or both will drive its instruments.
    """
    found, file = unpack(backup, folder), folder / FACILITY
    _describe(found, folder)
    for url in found.archives:
        say(
            f"Its Archiver goes on in {url}, with the password in {PASSWORD_VARIABLE}. If that"
            " database is lost too, restore it first with its own tools."
        )
    if not found.has_database:
        say(
            f"Restore the site's database, and then: ska-elements register {shlex.quote(str(file))}"
        )
        return
    options = ["--port", str(port), *(["--host", host] if host else [])]
    say(f"From now on, run it with: ska-elements up {shlex.join([str(file), *options])}")
    if no_start:
        return
    if found.archives and is_original_running(found):
        cause = f"the original still runs, and both would write to {found.archives[0]}"
        raise click.ClickException(f"not started: {cause}")
    context.invoke(up, file=file, port=port, host=host)


def _describe(found: Manifest, place: Path) -> None:
    taken = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(found.taken))
    say(f"{place}: {found.facility.get('facility')} as of {taken}, {count(found.files, 'file')}")
    for what in (*found.left_out, "passwords and tokens, and the servers' own output"):
        say(f"Not in it: {what}")
