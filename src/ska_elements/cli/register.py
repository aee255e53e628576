"""`ska-elements register`."""

from collections.abc import Callable
from pathlib import Path

import click

from ska_elements.cli.check import file_argument, load
from ska_elements.cli.database import TangoHost
from ska_elements.cli.parameters import Duration
from ska_elements.cli.terminal import count, say
from ska_elements.facility import registration
from ska_elements.facility.control import running_ups
from ska_elements.facility.database import connected, is_running, wait_for_database
from ska_elements.facility.passwords import refuse_passwords
from ska_elements.facility.paths import default_state, with_folder, with_state_directory
from ska_elements.facility.redaction import redacted
from ska_elements.facility.registration import Change
from ska_elements.facility.starter import controlling_hosts, notify_starter, plan_starters
from ska_elements.model import ElementError
from ska_elements.parsing import values

# Not resolved or looked at, since it is a folder of the servers' hosts.
REMOTE_FOLDER = click.Path(readable=False, path_type=Path)
folder_option = click.option(
    "--folder",
    type=REMOTE_FOLDER,
    help="Where the servers' hosts have FILE's folder, for the relative paths in it.",
)


def site_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for servers that `up` does not run."""
    starter = click.option(
        "--starter",
        type=values.host,
        metavar="HOST",
        help="The host whose Starter runs the servers that FILE gives no host.",
    )
    state = click.option(
        "--state-dir",
        type=REMOTE_FOLDER,
        show_default="FILE, ending in .state",
        help="The folder for the files of devices that have no StateDirectory yet.",
    )
    return starter(state(command))


@click.command()
@file_argument
@click.option(
    "--tango-host",
    type=TangoHost(),
    envvar="TANGO_HOST",
    show_envvar=True,
    required=True,
    help="The database.",
)
@click.option("--dry-run", is_flag=True, help="Show the difference and change nothing.")
@click.option("--prune", is_flag=True, help="Remove what an earlier version of FILE registered.")
@site_options
@folder_option
@click.option(
    "--wait",
    type=Duration(0, 1e9),
    default=0,
    metavar="SECONDS",
    help="How long to wait for the database to answer.",
)
def register(
    file: Path,
    tango_host: str,
    dry_run: bool,
    prune: bool,
    starter: str | None,
    state_dir: Path | None,
    folder: Path | None,
    wait: float,
) -> None:
    """Write a facility into an existing Tango database."""
    wait_for_database(tango_host, wait)
    facility = load(file, tango_host)
    refuse_passwords(facility, file, "register")
    if folder:
        facility = with_folder(facility, file, folder.absolute())
    state = state_dir.absolute() if state_dir else default_state(file, facility)
    with connected(tango_host) as db:
        if any(up.is_embedded for up in running_ups(db)):
            text = f"{tango_host} is the database of `up`; change it with `ska-elements apply`"
            raise ElementError("NotAllowed", text)
        facility = with_state_directory(facility, state, db)
        placings, warnings = plan_starters(db, facility, starter)
        hosts = controlling_hosts(db, registration.known_servers(db, facility))
        plan = registration.register(db, facility, prune=prune, dry_run=dry_run)
        removals = plan.removals if prune else []
        for removal in removals:
            show_removal(removal)
        for change in plan.changes:
            show_change(change.text, change)
        for change in placings:
            if not dry_run:
                change.apply()
            show_change(change.text, change)
        if not dry_run and (placings or removals):
            for host in hosts | controlling_hosts(db, facility.servers):
                notify_starter(db, host)
        for removal in [] if prune else plan.removals:
            warnings.append(f"{removal.text} is no longer in the file; --prune removes it")
        for text in [*plan.warnings, *warnings]:
            say(f"warning: {text}")
        done = [*removals, *plan.changes, *placings]
        changed = sorted({server for change in done for server in change.servers})
        if running := [server for server in changed if is_running(db, f"dserver/{server}")]:
            say(f"These are running, and take the changes at a restart: {', '.join(running)}")
            say("`ska-elements apply` has them take the changes as they run.")
    outcome = (
        f"{count(done, 'change')} {'to make' if dry_run else 'made'}" if done else "no changes"
    )
    say(f"{facility.name} at {tango_host}: {outcome}")


def show_removal(removal: Change) -> None:
    show_change(f"remove {removal.text}", removal)
    for line in removal.lost:
        say(f"  - {line}")


def show_change(text: str, change: Change) -> None:
    say(text)
    is_reordered = sorted(change.old) == sorted(change.new)
    for sign, lines, others in (("-", change.old, change.new), ("+", change.new, change.old)):
        shared = set() if is_reordered else set(others)
        for line in lines:
            if line not in shared:
                say(f"  {sign} {redacted(line)}")
