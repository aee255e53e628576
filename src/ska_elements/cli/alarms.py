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
from ska_elements.alarms import wire
from ska_elements.alarms.engine import restored
from ska_elements.alarms.figures import Thresholds, stale
from ska_elements.alarms.journal import store
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.names import BUILT_IN, key_of
from ska_elements.alarms.operations import DONE, GONE, UNSEEN, Outcome
from ska_elements.alarms.rules.rule import PRIORITIES, read_fields
from ska_elements.cli.alarms_client import addressed
from ska_elements.cli.alarms_files import check, import_rules
from ska_elements.cli.parameters import Duration, parsed
from ska_elements.cli.terminal import print_table, say
from ska_elements.parsing.text import unescaped
from ska_elements.parsing.times import parse_instant

Connect = Callable[[], contextlib.AbstractContextManager[Any]]


def _since_option(
    default: str | None = None,
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    examples = 'Such as 8h, "yesterday 14:00" or 2030-01-31.'
    return click.option(
        "--since", default=default, metavar="TIME", help=examples, callback=parsed(_checked_time)
    )


def _checked_time(text: str) -> str:
    """Keep the text, since an age counts back from the journal's present and not from ours."""
    parse_instant(text)
    return text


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
        names = ["standingAlarms", "alarmNormal", "ruleErrors", "ruleNotices"]
        read = handler.read_attributes(names)
    standing, normal, errors, notices = (item.value or () for item in read)
    rows = sorted(map(json.loads, standing), key=_urgency)
    quiet = [{"tag": tag, "state": "NORMAL"} for tag in normal if everything]
    if as_json:
        click.echo(json.dumps(rows + quiet, indent=2))
    else:
        cells = [
            (
                *(row[key] for key in ("tag", "state", "priority")),
                _time(row["since"]),
                f"@{row['occurrence']}" if row["occurrence"] else "",
                _remarks(row),
            )
            for row in rows
        ]
        cells += [(row["tag"], row["state"], "", "", "", "") for row in quiet]
        if cells:
            print_table(
                [("TAG", "STATE", "PRIORITY", "SINCE (UTC)", "OCCURRENCE", "MESSAGE"), *cells]
            )
        else:
            say(f"All {len(normal)} alarms are normal.")
    for error in errors:
        say(f"Not loaded: {unescaped(error)}", err=True)
    for notice in notices:
        say(f"Rule {json.loads(notice)}", err=True)


@alarms.command()
@_json_option
@addressed
def protections(connect: Connect, as_json: bool) -> None:
    """List the protections, and what each is doing."""
    with connect() as handler:
        handler.GetAlarmStats()  # It raises if the handler is not running.
        rows = [json.loads(line) for line in handler.protections or ()]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    elif rows:
        cells = [
            (
                *(row["tag"], row["state"], _time(row["since"]), str(row["attempts"])),
                *("; ".join(row["actions"]), row["failure"] or row["cause"]),
            )
            for row in rows
        ]
        print_table([("TAG", "STATE", "SINCE (UTC)", "ATTEMPTS", "ACTIONS", "WHY"), *cells])
    else:
        say("No rule has a protection.")


@alarms.command()
@addressed
def reload(connect: Connect) -> None:
    """Have the handler read its Rules and RuleFile anew. A mistake in them changes nothing."""
    with connect() as handler:
        handler.set_timeout_millis(300_000)
        lines = list(handler.ReLoadAll())
        notices = handler.ruleNotices or ()
    for line in lines or ["The rules have not changed."]:
        say(unescaped(line))
    for notice in notices:
        say(f"Rule {json.loads(notice)}", err=True)


@alarms.command()
@click.argument("tags", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Every unacknowledged alarm.")
@_signed
@addressed
def ack(connect: Connect, tags: tuple[str, ...], everything: bool, **signature: str) -> None:
    """Acknowledge alarms.

    With the occurrence from `list`, as in LnaHot@12, one that has risen again since is left
    unacknowledged. The exit status is 1 if that happens, or if nothing changes.
    """
    if bool(tags) == everything:
        raise click.UsageError("give tags, or --all")
    with connect() as handler:
        if everything:
            rows = map(json.loads, handler.standingAlarms or ())
            waiting = (row for row in rows if row["state"] in ("ALARM", "RETURNED_TO_NORMAL"))
            tags = tuple(f"{row['tag']}@{row['occurrence']}" for row in waiting)
        _act(handler, "Ack", tags, **signature)


@alarms.command()
@click.argument("tags", nargs=-1, required=True)
@click.option("--for", "seconds", type=Duration(0, 1e10, unit=None), help="Such as 10min.")
@click.option("--undo", is_flag=True, help="Unshelve them.")
@_signed
@addressed
def shelve(
    connect: Connect, tags: tuple[str, ...], seconds: float | None, undo: bool, **signature: str
) -> None:
    """Shelve alarms, by default for as long as their rules allow.

    A tag may name an occurrence, and the exit status is as for `ack`.
    """
    if undo and seconds is not None:
        raise click.UsageError("--undo takes no --for")
    options = [] if seconds is None else [f"duration={seconds}s"]
    with connect() as handler:
        _act(handler, "Unshelve" if undo else "Shelve", tags, *options, **signature)


@alarms.command()
@click.argument("tag", required=False)
@_since_option()
@click.option("--limit", type=click.IntRange(1, store.MAX_PAGE), default=50, help="Newest entries.")
@_json_option
@_journal_option
@addressed
def history(
    connect: Connect,
    tag: str | None,
    since: str | None,
    limit: int,
    as_json: bool,
    journal: Path | None,
) -> None:
    """Print the journal, of one alarm or of all."""
    query = store.Query(tag, None if since is None else parse_instant(since), limit=limit)
    with _source(connect, journal) as (read, _):
        rows = read(query)
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    elif rows:
        print_table([("TIME (UTC)", "TAG", "EVENT", "STATE", "BY", "DETAILS"), *map(_line, rows)])
    else:
        say("The journal has no such entries.")


@alarms.command()
@_since_option("30d")
@_json_option
@_journal_option
@addressed
def report(connect: Connect, since: str, as_json: bool, journal: Path | None) -> None:
    """Print the ISA-18.2 figures beside their targets."""
    with _source(connect, journal) as (read, present):
        live = present()
        now = live["until"]
        start = min(max(parse_instant(since, now), live["journal_since"]), now)
        thresholds = Thresholds(**live["thresholds"])
        summary = reports.summarise(reports.all_entries(read, start), start, now, thresholds)
    summary["stale"] = live["stale"]
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        print_table(reports.table(summary))


def _given(query: store.Query) -> dict[str, Any]:
    return {key: value for key, value in dataclasses.asdict(query).items() if value is not None}


@contextlib.contextmanager
def _source(
    connect: Connect, journal: Path | None
) -> Iterator[tuple[Callable[[store.Query], reports.Page], Callable[[], dict[str, Any]]]]:
    """Give a way to read entries, and one to get what GetAlarmStats knows besides."""
    if journal is None:
        with connect() as handler:
            yield (
                lambda query: json.loads(handler.GetJournal(json.dumps(_given(query)))),
                lambda: json.loads(handler.GetAlarmStats()),
            )
        return

    def present() -> dict[str, Any]:
        facts = store.read_facts(connection)
        given = facts.get("handler", {}).get("thresholds", {})
        # States are stored by a tag's key, which has lost its spelling.
        rules = [*facts.get("configured", {}).values()]
        rules += [change["rule"] for change in facts.get("rule", {}).values() if change["rule"]]
        tags = {key_of(tag): tag for text in rules for _, tag in read_fields(text)[:1]}
        tags = BUILT_IN | tags
        saved = facts.get("status", {}).items()
        statuses = ((tags.get(key, key), restored(status)) for key, status in saved)
        now = time.time()
        return {
            "thresholds": given,
            "stale": stale(statuses, now, Thresholds(**given)),
            "journal_since": store.read_extent(connection).whole_since or now,
            "until": now,
        }

    try:
        with store.reading(journal) as connection:
            yield lambda query: store.read_entries(connection, query), present
    except (sqlite3.Error, ValueError) as error:
        raise click.ClickException(f"{journal} cannot be read as a journal: {error}") from None


@alarms.command()
@click.option("--for", "seconds", type=Duration(0, 1e10, unit=None), help="Such as 2h.")
@click.option("--undo", is_flag=True, help="End the mute now.")
@_signed
@addressed
def mute(connect: Connect, seconds: float | None, undo: bool, user: str, comment: str) -> None:
    """Send no notifications for a while. Alarms and protections go on."""
    if undo == (seconds is not None):
        raise click.UsageError("give either --for or --undo")
    signature = [*map(wire.encoded, (f"user={user or _login()}", f"comment={comment}"))]
    with connect() as handler:
        if undo:
            handler.UnmuteNotifications(signature)
            say("Notifications are sent again.")
        else:
            handler.MuteNotifications([f"duration={seconds}s", *signature])
            say(f"Notifications are muted until {_time(handler.mutedUntil)} UTC.")


@alarms.command("test-notification")
@addressed
def test_notification(connect: Connect) -> None:
    """Send a test message on every Notify line. Exits with 1 unless each is delivered."""
    from ska_elements.devices import wait_for_result

    with connect() as handler:
        code, report = wait_for_result(handler, handler.TestNotification(), 120)
    for line in report.splitlines():
        say(line)
    raise SystemExit(1 if code else 0)


def _act(
    handler: Any, command: str, tags: tuple[str, ...], *options: str, user: str, comment: str
) -> None:
    if unfit := [tag for tag in tags if "=" in tag or not tag.isascii()]:
        raise click.UsageError(f"{unfit[0]!a} is not a tag")
    if not tags:
        return say("Nothing is unacknowledged.")
    signature = (f"user={user or _login()}", f"comment={comment}")
    answer = handler.Operate([command, *tags, *options, *map(wire.encoded, signature)])
    outcomes = [Outcome(**fields) for fields in json.loads(answer)]
    print_table((each.tag, each.state, f"@{each.occurrence}", each.note) for each in outcomes)
    results = {each.result for each in outcomes}
    if results & {UNSEEN, GONE} or DONE not in results:
        raise SystemExit(1)
    return None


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
        row["handled_by"] and f"[by {row['handled_by']['user'] or row['handled_by']['host']}]",
        row["hidden_by"] and f"[{row['hidden_by']}]",
        row.get("protection") and f"[protection {_protection(row['protection'])}]",
        row["failure"] and f"[input failure since {_time(row['blind_since'])}: {row['failure']}]",
    )
    return " ".join(str(remark) for remark in remarks if remark)


def _protection(about: dict[str, Any]) -> str:
    return ": ".join(filter(None, (about["state"], about["failure"])))


def _line(row: dict[str, Any]) -> tuple[str, ...]:
    values = [f"{name}={reading['value']}" for name, reading in row["inputs"].items()]
    details = [row["comment"] and f'"{row["comment"]}"', row["detail"], *values[:5]]
    by = "@".join(filter(None, (row["user"], row["host"])))
    what = (row["tag"], row["event"], row["state"]) if row["tag"] else ("-", row["event"], "-")
    return _time(row["time"]), *what, by, " ".join(filter(None, details))
