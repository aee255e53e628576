"""`ska-elements alarms`."""

import contextlib
import dataclasses
import getpass
import json
import sqlite3
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from ska_elements.alarms import report as reports
from ska_elements.alarms import store
from ska_elements.alarms.engine import restored
from ska_elements.alarms.figures import Thresholds, stale
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.rule import PRIORITIES, duration
from ska_elements.cli.alarms_client import addressed
from ska_elements.cli.alarms_files import check, import_rules
from ska_elements.cli.terminal import print_table, say

Connect = Callable[[], contextlib.AbstractContextManager[Any]]


def _seconds(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        if not text[-1:].isalpha():
            raise ValueError("give a unit, as in 90s, 10min, 2h or 7d")
        return duration(text, longest=36500 * 86400)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _signed(command: Callable[..., None]) -> Callable[..., None]:
    user = click.option("--user", help="Who acts.  [default: your login name]")
    return user(click.option("--comment", "-m", default="", help="For the journal.")(command))


_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_journal_option = click.option(
    "--journal",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Read this file instead of asking a handler.",
)


@click.group()
def alarms() -> None:
    """See, acknowledge and shelve alarms, and check or import rules."""


alarms.add_command(check)
alarms.add_command(import_rules)


@alarms.command("list")
@click.option("--all", "everything", is_flag=True, help="Include those that are normal.")
@_json_option
@addressed
def list_alarms(connect: Connect, everything: bool, as_json: bool) -> None:
    """List the alarms that are not normal, the most urgent first."""
    with connect() as handler:
        handler.GetAlarmStats()  # It raises if the handler is not running.
        names = ["standingAlarms", "alarmNormal", "ruleErrors"]
        standing, normal, errors = (item.value or () for item in handler.read_attributes(names))
    rows = sorted(map(json.loads, standing), key=_urgency)
    quiet = [{"tag": tag, "state": "NORMAL"} for tag in normal if everything]
    if as_json:
        click.echo(json.dumps(rows + quiet, indent=2))
    else:
        cells = [
            (
                *(row[key] for key in ("tag", "state", "priority")),
                _time(row["since"]),
                _remarks(row),
            )
            for row in rows
        ]
        cells += [(row["tag"], row["state"], "", "", "") for row in quiet]
        if cells:
            print_table([("TAG", "STATE", "PRIORITY", "SINCE (UTC)", "MESSAGE"), *cells])
        else:
            say(f"All {len(normal)} alarms are normal.")
    for error in errors:
        say(f"Not loaded: {error}", err=True)


@alarms.command()
@click.argument("tags", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Every unacknowledged alarm.")
@_signed
@addressed
def ack(connect: Connect, tags: tuple[str, ...], everything: bool, **signature: str) -> None:
    """Acknowledge alarms."""
    if bool(tags) == everything:
        raise click.UsageError("give tags, or --all")
    with connect() as handler:
        if everything:
            tags = (*handler.alarmUnacknowledged, *handler.alarmUnacknowledgedNormal)
        _act(handler, "Ack", tags, **signature)


@alarms.command()
@click.argument("tags", nargs=-1, required=True)
@click.option("--for", "seconds", callback=_seconds, metavar="DURATION", help="Such as 10min.")
@click.option("--undo", is_flag=True, help="Unshelve them.")
@_signed
@addressed
def shelve(
    connect: Connect, tags: tuple[str, ...], seconds: float | None, undo: bool, **signature: str
) -> None:
    """Shelve alarms, by default for as long as their rules allow."""
    if undo and seconds is not None:
        raise click.UsageError("--undo takes no --for")
    options = [] if seconds is None else [f"duration={seconds}s"]
    with connect() as handler:
        _act(handler, "Unshelve" if undo else "Shelve", tags, *options, **signature)


@alarms.command()
@click.argument("tag", required=False)
@click.option("--since", callback=_seconds, metavar="DURATION", help="Such as 8h.")
@click.option("--limit", type=click.IntRange(1, store.MAX_PAGE), default=50, help="Newest entries.")
@_json_option
@_journal_option
@addressed
def history(
    connect: Connect,
    tag: str | None,
    since: float | None,
    limit: int,
    as_json: bool,
    journal: Path | None,
) -> None:
    """Print the journal, of one alarm or of all."""
    query = store.Query(tag, None if since is None else time.time() - since, limit=limit)
    with _source(connect, journal) as (read, _):
        rows = read(query)
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    elif rows:
        print_table([("TIME (UTC)", "TAG", "EVENT", "STATE", "BY", "DETAILS"), *map(_line, rows)])
    else:
        say("The journal has no such entries.")


@alarms.command()
@click.option("--since", callback=_seconds, default="30d", metavar="DURATION", help="How far back.")
@_json_option
@_journal_option
@addressed
def report(connect: Connect, since: float, as_json: bool, journal: Path | None) -> None:
    """Print the ISA-18.2 figures beside their targets."""
    with _source(connect, journal) as (read, present):
        now, live = time.time(), present()
        oldest = read(store.Query(after=0, limit=1))
        start = max(now - since, oldest[0]["time"] if oldest else now)
        thresholds = Thresholds(**live["thresholds"])
        summary = reports.summarise(reports.all_entries(read, start), start, now, thresholds)
    summary["stale"] = live["stale"]
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        print_table(reports.table(summary))


@contextlib.contextmanager
def _source(
    connect: Connect, journal: Path | None
) -> Iterator[tuple[Callable[[store.Query], reports.Page], Callable[[], dict[str, Any]]]]:
    """Give a way to read entries, and one to get the thresholds and what is stale now."""
    if journal is None:
        with connect() as handler:
            yield (
                lambda query: json.loads(handler.GetJournal(json.dumps(dataclasses.asdict(query)))),
                lambda: json.loads(handler.GetAlarmStats()),
            )
        return

    def present() -> dict[str, Any]:
        facts = store.read_facts(connection)
        given = facts.get("handler", {}).get("thresholds", {})
        statuses = ((key, restored(saved)) for key, saved in facts.get("status", {}).items())
        return {"thresholds": given, "stale": stale(statuses, time.time(), Thresholds(**given))}

    try:
        with store.reading(journal) as connection:
            yield lambda query: store.read_entries(connection, query), present
    except sqlite3.Error as error:
        raise click.ClickException(f"{journal} cannot be read as a journal: {error}") from None


def _act(
    handler: Any, command: str, tags: tuple[str, ...], *options: str, user: str, comment: str
) -> None:
    if unfit := [tag for tag in tags if "=" in tag or not tag.isascii()]:
        raise click.UsageError(f"{unfit[0]!a} is not a tag")
    if not tags:
        return say("Nothing is unacknowledged.")
    signature = (f"user={user or _login()}", f"comment={comment}")
    fitted = [item.encode("latin-1", "backslashreplace").decode("latin-1") for item in signature]
    handler.command_inout(command, [*tags, *options, *fitted])
    states = {row["tag"].lower(): row["state"] for row in map(json.loads, handler.standingAlarms)}
    return print_table(
        (tag, states.get(tag.lower()) or json.loads(handler.GetAlarmData(tag))["state"])
        for tag in tags
    )


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return ""


def _urgency(row: dict[str, Any]) -> tuple[float, int, float]:
    state = AlarmState[row["state"]]
    # One that is NORMAL is here because it is blind, and goes before those that are hidden.
    return state or 3.5, PRIORITIES.index(row["priority"]), -row["since"]


def _time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def _remarks(row: dict[str, Any]) -> str:
    remarks = (
        row["message"],
        row["first_out"] and f"[first out in {', '.join(row['first_out'])}]",
        row["latched"] and not row["active"] and "[latched]",
        row["shelved_until"] and f"[shelved until {_time(row['shelved_until'])}]",
        row["hidden_by"] and f"[{row['hidden_by']}]",
        row["failure"] and f"[input failure: {row['failure']}]",
    )
    return " ".join(str(remark) for remark in remarks if remark)


def _line(row: dict[str, Any]) -> tuple[str, ...]:
    values = [f"{name}={reading['value']}" for name, reading in row["inputs"].items()]
    details = [row["comment"] and f'"{row["comment"]}"', row["detail"], *values[:5]]
    by = "@".join(filter(None, (row["user"], row["host"])))
    what = (row[key] for key in ("tag", "event", "state"))
    return _time(row["time"]), *what, by, " ".join(filter(None, details))
