"""`ska-elements apply`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ska_elements.cli.check import file_argument, load
from ska_elements.cli.database import tango_host_option
from ska_elements.cli.register import folder_option, show_change, show_removal, site_options
from ska_elements.cli.server import force_option, wait_option
from ska_elements.cli.status import print_reports
from ska_elements.cli.terminal import count, say
from ska_elements.facility import registration
from ska_elements.facility.applying import Application
from ska_elements.facility.control import Up, running_ups
from ska_elements.facility.database import connected
from ska_elements.facility.description import Facility
from ska_elements.facility.difference import Difference, compare
from ska_elements.facility.in_use import disturbed, set_off
from ska_elements.facility.launch import EMBEDDED
from ska_elements.facility.passwords import password_variables, refuse_passwords, without_passwords
from ska_elements.facility.paths import default_state, with_folder, with_state_directory
from ska_elements.facility.runners import runners as find_runners
from ska_elements.facility.starter import controlling_hosts, notify_starter, plan_starters
from ska_elements.facility.survey import survey


@click.command()
@file_argument
@tango_host_option
@click.option("--dry-run", is_flag=True, help="Show the difference and change nothing.")
@force_option
@site_options
@folder_option
@wait_option
def apply(
    file: Path,
    tango_host: str,
    dry_run: bool,
    force: bool,
    starter: str | None,
    state_dir: Path | None,
    folder: Path | None,
    wait: float,
) -> None:
    """Change a running facility to match FILE, and touch only what differs."""
    facility = load(file, tango_host, ask_devices=not force)
    title = facility.name
    with connected(tango_host) as db:
        up = _find_up(db, title)
        variables = None
        if up:
            if starter or state_dir or folder:
                text = (
                    "`up` runs this facility, so --starter, --state-dir and --folder do not apply"
                )
                raise click.UsageError(text)
            variables = {each: password_variables(facility, each) for each in facility.servers}
            facility = _as_up_registers(db, facility, up)
        else:
            refuse_passwords(facility, file, "apply")
            facility = with_folder(facility, file, folder.absolute()) if folder else facility
            state = state_dir.absolute() if state_dir else default_state(file, facility)
            facility = with_state_directory(facility, state, db)
        plan = registration.register(db, facility, prune=True, dry_run=True)
        if removed := plan.removed_devices:
            # The database still has them, so the first check let the file name them.
            load(file, tango_host, warnings=False, leaving=removed)
        placings, warnings = ([], []) if up else plan_starters(db, facility, starter)
        servers = registration.known_servers(db, facility)
        hosts = controlling_hosts(db, servers)
        placed = [each.key.owner for each in placings if each.key]
        runners = find_runners(db, servers, up, variables, placed)
        todo = compare(db, facility, plan, runners)
        if not force and (lost := todo.lost_attributes):
            load(file, tango_host, warnings=False, leaving=set(lost))

        for removal in plan.removals:
            show_removal(removal)
        for change in (*plan.changes, *placings):
            show_change(change.text, change)
        for line in (steps := todo.describe(runners)):
            say(line)
        silent = [runners[s].server for s in todo.silent]
        warnings += (f"{runners[s].server} is not running, and is left so" for s in todo.idle)
        for text in (*plan.warnings, *warnings):
            say(f"warning: {text}")
        if not (changes := [*plan.removals, *plan.changes, *placings, *steps]):
            say(f"{title} at {tango_host}: no changes")
            return
        for line in (objections := _objections(db, title, up, todo, silent)):
            say(f"{'warning' if force else 'needs --force'}: {line}")
        if dry_run:
            say(f"{title} at {tango_host}: {count(changes, 'change')} to make")
            return
        if objections and not force:
            raise click.ClickException("nothing was changed; --force goes ahead all the same")

        def write() -> None:
            registration.register(db, facility, prune=False)
            for placing in placings:
                placing.apply()

        def prune() -> None:
            registration.register(db, facility, prune=True)
            for host in hosts | controlling_hosts(db, facility.servers):
                notify_starter(db, host)

        application = Application(db, todo, runners, wait, say, force)
        application.run(plan, write, prune)
    touched = {*todo.arriving, *todo.bystanders, *todo.remake, *todo.init, *todo.reload}
    if reports := [each for each in survey(tango_host, touched) if each.name in touched]:
        say()
        print_reports(reports)
    say(f"{title} at {tango_host}: {count(changes, 'change')} made")
    if application.faults:
        raise click.ClickException(f"in FAULT: {', '.join(application.faults)}")


def _find_up(db: Any, name: str) -> Up | None:
    ours = (up for up in running_ups(db) if up.is_embedded or up.facility.lower() == name.lower())
    return next(ours, None)


def _as_up_registers(db: Any, facility: Facility, up: Up) -> Facility:
    facility = without_passwords(facility)
    facility = with_state_directory(facility, Path(up.state), None if up.is_embedded else db)
    return replace(facility, name=EMBEDDED) if up.is_embedded else facility


def _objections(
    db: Any, name: str, up: Up | None, todo: Difference, silent: list[str]
) -> list[str]:
    found = disturbed(db, todo.interrupted | todo.disturbed)
    # The rules have let go of a device that is removed before it stops.
    returning = todo.interrupted - (todo.leaving.keys() - todo.arriving.keys())
    found += set_off(db, {*returning, *todo.lost_attributes}, todo.bystanders)
    found += (f"{each} does not answer, and would change only at its next start" for each in silent)
    if up and up.facility.lower() != name.lower():
        found.append(f"`up` was started with the facility {up.facility}, and this file is {name}")

    if others := sorted(todo.bystanders.keys() - todo.changed):
        found.append(
            f"a restart of their server would interrupt {', '.join(others)}, which do not change;"
            " a device in a server of its own interrupts no other"
        )
    return found
