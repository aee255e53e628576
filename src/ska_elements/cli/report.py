"""`ska-elements report`, and its first part, `ska-elements archive availability`."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path

import click

from ska_elements.archive import ArchiveError
from ska_elements.archive.location import locate
from ska_elements.cli.database import tango_host_option
from ska_elements.cli.parameters import parsed
from ska_elements.cli.terminal import print_table, say
from ska_elements.parsing.names import device_name, matcher
from ska_elements.parsing.text import printable
from ska_elements.parsing.times import parse_instant
from ska_elements.reports import tables
from ska_elements.reports.report import Report, gather, period_between
from ska_elements.reports.sources import Database, journal_file

_PROBLEMS_TOLD = 10


def _options(command: Callable[..., None]) -> Callable[..., None]:
    time = parsed(parse_instant)
    for option in (
        tango_host_option,
        click.option("--archiver", metavar="DEVICE", help="Ask only this Archiver."),
        click.option(
            "--database", metavar="URL", help="Use this URL or SQLite file, without Tango."
        ),
        click.option("--json", "as_json", is_flag=True, help="Print every row, as JSON."),
        click.option("--until", callback=time, help="Written like --since.  [default: now]"),
        click.option(
            "--since",
            default="24h ago",
            callback=time,
            help="An age, or a time; UTC without a zone.",
        ),
        click.argument("patterns", metavar="[DEVICE]...", nargs=-1),
    ):
        command = option(command)
    return command


@click.command()
@_options
@click.option(
    "--journal",
    "journals",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Use this alarm handler's file, without Tango. Repeat it for each.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write a printable page to this .html file.",
)
def report(as_json: bool, output: Path | None, **options: object) -> None:
    """Report on a period: availability, observations, alarms, protections and actions.

    A DEVICE may be a pattern, such as 'dish/*'. The exit status is 1 if an archive or a journal
    could not be read; the report then has the rest.
    """
    if output and (as_json or output.suffix.lower() not in (".html", ".htm")):
        raise click.BadParameter(
            "it must end in .html, and is not for --json", param_hint="--output"
        )
    made = _make(False, **options)  # type: ignore[arg-type]  # click's options
    if output:
        from ska_elements.reports.page import render

        try:
            output.write_text(render(made), "utf-8")
        except OSError as error:
            raise click.ClickException(printable(f"{output}: {error.strerror}")) from None
        say(str(output))
    else:
        _print(made, as_json, only_availability=False)
    _complain(made)


@click.command()
@_options
def availability(as_json: bool, **options: object) -> None:
    """Print each device's availability, and its downtime with the causes.

    A DEVICE may be a pattern, such as 'dish/*'.
    """
    made = _make(True, **options)  # type: ignore[arg-type]  # click's options
    _print(made, as_json, only_availability=True)
    _complain(made)


def _make(
    only_availability: bool,
    patterns: Sequence[str],
    since: float,
    until: float | None,
    database: str | None,
    archiver: str | None,
    tango_host: str,
    journals: Sequence[Path] = (),
) -> Report:
    if archiver and (database or journals):
        raise click.UsageError("give --archiver or files, not both")
    try:
        period = period_between(since, until)
        wanted = matcher([p if {"*", "?"} & set(p) else device_name(p) for p in patterns] or ["*"])
        if database or journals:
            read = [journal_file(path, period) for path in journals]
            archives = [Database(database)] if database else []
            place = str(locate(database)) if database else read[0].handler
            made = gather(
                place, period, archives, read, wanted=wanted, only_availability=only_availability
            )
        else:
            from ska_elements.facility.records import facility_report

            archiver = archiver and device_name(archiver)
            made = facility_report(tango_host, period, wanted, archiver, only_availability)
    except (ArchiveError, ValueError) as error:
        raise click.ClickException(printable(str(error))) from None
    if patterns and not made.availability and not made.problems:
        raise click.ClickException(printable(f"no device matches {' or '.join(patterns)}"))
    return made


def _print(made: Report, as_json: bool, only_availability: bool) -> None:
    if as_json:
        parts = dataclasses.asdict(made)
        parts["period"] = made.period._asdict()
        for handler in parts["alarms"]:
            handler["unknown"] = [
                {"start": span.start, "end": span.end, "cause": span.why_unknown}
                for span in handler["unknown"]
            ]
        unread = ("observing", "alarms", "actions") * only_availability
        click.echo(json.dumps({key: parts[key] for key in parts if key not in unread}, indent=2))
        return
    start, end = map(tables.utc, made.period)
    say(f"{made.facility}: {start} to {end} UTC, {tables.duration(made.period.seconds)}")
    for table in tables.tables(made, only_availability):
        click.secho(f"\n{printable(table.title)}", bold=True)
        if table.rows:
            print_table([[column.upper() for column in table.columns], *table.rows])
        for line in [table.if_empty] * (not table.rows) + table.notes:
            say(line)


def _complain(made: Report) -> None:
    for problem in made.problems[:_PROBLEMS_TOLD]:
        say(problem, err=True)
    if made.problems:
        raise click.ClickException("the report is incomplete")
