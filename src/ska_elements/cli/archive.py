"""`ska-elements archive`."""

import contextlib
import csv
import functools
import importlib.util
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
import numpy as np
from numpy.typing import NDArray

from ska_elements.archive import ArchiveError, History, read, renaming, timeseries
from ska_elements.archive.database import connect
from ska_elements.archive.encoding import NOT_FINITE
from ska_elements.archive.location import locate
from ska_elements.archive.reader import MOST_POINTS
from ska_elements.archive.times import MICROSECONDS, to_text
from ska_elements.cli.database import database as open_database
from ska_elements.cli.database import explained, tango_host_option
from ska_elements.cli.parameters import Duration, parsed
from ska_elements.cli.report import availability
from ska_elements.cli.terminal import print_table, say
from ska_elements.model import Quality
from ska_elements.parsing.names import device_name, facility_of
from ska_elements.parsing.text import printable, spreadsheet_cell
from ska_elements.parsing.times import parse_instant
from ska_elements.reports.report import period_between
from ska_elements.reports.sources import Database

if TYPE_CHECKING:
    from ska_elements.facility.records import ArchiverClient

_PLOT_POINTS = 1200
_MOST_PANELS = 12
_OTHERS_NAMED = 3
_ROWS_AT_ONCE = 10_000


class _Database(Database):
    def read(self, name: str, since: float, until: float | None, *, points: int | None) -> History:
        return read(self.url, name, since, until, points=points)

    def rename(self, old: str, new: str) -> dict[str, str]:
        self.names()  # Opening it to write would create an archive that is not there.
        with contextlib.closing(connect(locate(self.url), writing=True)) as database:
            return renaming.rename(database, old, new)


def _archiver(name: str | None, tango_host: str) -> "ArchiverClient":
    """Reach the named Archiver, or the facility's only one."""
    from ska_elements.facility.records import ArchiverClient
    from ska_elements.runtime import directory

    if name is None:
        with explained(tango_host):
            found = directory.devices_by_kind(["Archiver"], open_database(tango_host))["Archiver"]
        if not found:
            raise ValueError(f"{tango_host} has no Archiver; add one, or give --database")
        if len(found) > 1:
            raise ValueError(f"choose one of {', '.join(found)} with --archiver")
        name = found[0]
    return ArchiverClient(device_name(name), tango_host)


_Source: TypeAlias = "_Database | ArchiverClient"


def _with_source(command: Callable[..., None]) -> Callable[..., None]:
    @click.option("--database", metavar="URL", help="Use this URL or SQLite file, without Tango.")
    @click.option("--archiver", metavar="DEVICE", help="Needed if the facility has several.")
    @tango_host_option
    @functools.wraps(command)
    def wrapper(
        database: str | None, archiver: str | None, tango_host: str, **options: Any
    ) -> None:
        if database and archiver:
            raise click.UsageError("give --database or --archiver, not both")
        try:
            command(_Database(database) if database else _archiver(archiver, tango_host), **options)
        except (ArchiveError, ValueError) as error:
            raise click.ClickException(printable(str(error))) from None

    return wrapper


_time = parsed(parse_instant)
_since = click.option(
    "--since", default="1h ago", callback=_time, help="An age, or a time; UTC if it has no zone."
)
_until = click.option("--until", callback=_time, help="Written like --since.  [default: now]")


@click.group()
def archive() -> None:
    """List, print, export, plot and rename archived attributes."""


archive.add_command(availability)


@archive.command("list")
@click.argument("patterns", metavar="[PATTERN]...", nargs=-1)
@_with_source
def list_(source: _Source, patterns: tuple[str, ...]) -> None:
    """List the archived attributes, or those that match a PATTERN such as '*temp*'."""
    if not (found := source.names(*patterns)):
        raise ValueError("no archived attribute matches" if patterns else "the archive is empty")
    print_table([("NAME", "TYPE"), *found.items()])


@archive.command()
@click.argument("name")
@_since
@_until
@click.option(
    "--points",
    type=click.IntRange(1, MOST_POINTS),
    help="Reduce to this many intervals, with their minima and maxima.",
)
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with the times of receipt too.")
@_with_source
def get(
    source: _Source, name: str, since: float, until: float | None, points: int | None, as_csv: bool
) -> None:
    """Print an attribute's history. The first row is the one that held at --since."""
    history = source.read(name, since, until, points=points)
    numbers = {"value": history.value}
    if as_csv or history.set_point.count():
        numbers["set_point"] = history.set_point
    if history.reduced or (as_csv and points):
        numbers |= {"minimum": history.minimum, "maximum": history.maximum}
    labels, text = history.labels, spreadsheet_cell if as_csv else printable
    columns = {"time": list(map(to_text, history.time))}
    if as_csv:
        columns["received"] = list(map(to_text, history.received))
    for key, column in numbers.items():
        columns[key] = [_shown(labels, text, item) for item in column]
    columns["quality"] = [Quality(number).name for number in history.quality.tolist()]
    columns["error"] = ["" if error in NOT_FINITE else text(error) for error in history.error]
    rows = zip(*columns.values(), strict=True)
    if as_csv:
        csv.writer(sys.stdout, lineterminator="\n").writerows([columns, *rows])
    else:
        unit = {"value": f" [{history.unit}]"} if history.unit else {}
        print_table([[key.upper() + unit.get(key, "") for key in columns], *rows])
    if not len(history):
        say(f"({history.name} has no rows for this time)", err=True)
    _mention_others(history)


def _mention_others(history: History) -> None:
    if others := history.others:
        more = f" and {len(others) - _OTHERS_NAMED} more" * (len(others) > _OTHERS_NAMED)
        found = f"there is also {', '.join(others[:_OTHERS_NAMED])}{more}"
        old, new = (facility_of(name).rstrip("/") for name in (others[0], history.name))
        advice = f"if they are one facility, `ska-elements archive rename {old} {new}` joins them"
        say(f"(this is {history.name}; {found}; {advice})", err=True)


def _shown(labels: tuple[str, ...], text: Callable[[str], str], item: Any) -> str:
    if item is np.ma.masked:
        return ""
    if isinstance(item, np.ndarray):
        return json.dumps(item.tolist())
    if isinstance(item, np.integer) and 0 <= item < len(labels):
        return text(labels[item])
    if isinstance(item, bytes):
        return item.hex()
    return text(item) if isinstance(item, str) else str(item)


@archive.command()
@click.argument("attributes", metavar="NAME...", nargs=-1, required=True)
@_since
@_until
@click.option(
    "--every",
    type=Duration(1e-6, 1e9),
    help="A row for each such step, like 10s.  [default: a row for each change]",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The .csv file to write.  [default: standard output]",
)
@_with_source
def export(
    source: _Source,
    attributes: tuple[str, ...],
    since: float,
    until: float | None,
    every: float | None,
    output: Path | None,
) -> None:
    """Write CSV with a column for each attribute, on a common time base.

    A cell has the value that held at its time, and is empty if that is not known. A NAME may be a
    pattern, such as 'dish/*/wind*'.
    """
    if output and output.suffix.lower() != ".csv":  # A slip must not overwrite the archive.
        raise click.BadParameter("it must end in .csv", param_hint="--output")
    period = period_between(since, until)
    if every:
        timeseries.check_step(*period, every)
    found = [source.read_whole(name, *period) for name in _expanded(source, attributes)]
    histories = timeseries.by_column(found)
    times = timeseries.common_times(found, *period, every)
    rows = _exported_rows(histories, times)
    if not output:
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
    else:
        try:
            with output.open("w", encoding="utf-8") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
        except OSError as error:
            raise ValueError(f"{output}: {error.strerror}") from None
        say(str(output))
    for history in found:
        _mention_others(history)


def _expanded(source: _Source, attributes: Sequence[str]) -> Iterator[str]:
    for name in attributes:
        if not {"*", "?"} & set(name):
            yield name
        elif found := source.names(name):
            yield from found
        else:
            raise ValueError(f"no archived attribute matches {name}")


def _exported_rows(
    histories: dict[str, History], times: NDArray[np.int64]
) -> Iterator[Sequence[str]]:
    titles = (name + f" [{each.unit}]" * bool(each.unit) for name, each in histories.items())
    yield "time", *map(spreadsheet_cell, titles)
    for start in range(0, len(times), _ROWS_AT_ONCE):
        part = times[start : start + _ROWS_AT_ONCE]
        columns = [[to_text(stamp / MICROSECONDS) for stamp in part.tolist()]]
        for each in histories.values():
            held = timeseries.held_at(each, part)
            cells = zip(held.data, np.ma.getmaskarray(held).tolist(), strict=True)
            show = functools.partial(_shown, each.labels, spreadsheet_cell)
            columns.append(["" if is_gap else show(item) for item, is_gap in cells])
        yield from zip(*columns, strict=True)


@archive.command()
@click.argument("attributes", metavar="NAME...", nargs=-1, required=True)
@_since
@_until
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="archive.png",
    help="A PNG, SVG or PDF file.",
)
@click.option("--overlay", is_flag=True, help="Give those with the same unit one panel.")
@_with_source
def plot(
    source: _Source,
    attributes: tuple[str, ...],
    since: float,
    until: float | None,
    output: Path,
    overlay: bool,
) -> None:
    """Plot numbers, enums and states, each in a panel. Peaks and gaps are kept."""
    attributes = tuple(_expanded(source, attributes))
    if len(attributes) > _MOST_PANELS:
        raise click.UsageError(f"a plot has room for {_MOST_PANELS} attributes")
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter("it must end in .png, .svg or .pdf", param_hint="--output")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("plotting needs Matplotlib: pip install 'ska-elements[plot]'")
    with ThreadPoolExecutor() as pool:
        # Matplotlib takes as long to load as the database to answer.
        drawing = pool.submit(importlib.import_module, "ska_elements.cli.archive_plot")
        histories = [source.read(name, since, until, points=_PLOT_POINTS) for name in attributes]
    for history in histories:
        if history.value.count() and history.value.dtype == object and not history.minimum.count():
            raise ValueError(f"{history.name} holds no numbers; print it with `archive get`")
    end = parse_instant("now") if until is None else until
    try:
        drawing.result().draw(histories, since, end, output, overlay)
    except OSError as error:
        raise ValueError(f"{output}: {error.strerror}") from None
    say(str(output))
    for history in histories:
        _mention_others(history)


@archive.command()
@click.argument("old")
@click.argument("new")
@_with_source
def rename(source: _Source, old: str, new: str) -> None:
    """Give the history of OLD to NEW, and join it to any that NEW has.

    Both name a facility (tango://HOST:PORT), a device or an attribute.
    """
    print_table([("OLD", "NEW"), *source.rename(old, new).items()])
