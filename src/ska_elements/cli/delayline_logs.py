"""`ska-elements delayline show|plot|export`."""

import contextlib
import csv
import functools
import importlib.util
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from ska_elements.cli.terminal import print_table, say
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import printable, suggestion
from ska_elements.protocols.delayline.commands import LINES
from ska_elements.protocols.delayline.fits.cards import timestamp
from ska_elements.protocols.delayline.fits.decoding import Record, time_of
from ska_elements.protocols.delayline.fits.reader import LogReader
from ska_elements.protocols.delayline.fits.records import (
    COMMANDS,
    LOGS,
    STATUS,
    TELEMETRY,
    CommandRecord,
    LogRecord,
)
from ska_elements.protocols.delayline.fits.series import Extent, Piece, extents, pieces
from ska_elements.protocols.delayline.messages import WORKSTATION, Ack, LogType, Status

MAX_PANELS = 12
_LISTED = 20
_USUAL_PLOTS = ("VME:Metrology*[]", "VME:MetrolError*[]")

_file_argument = click.argument("file", type=click.Path(path_type=Path))
_item_option = click.option(
    "-i",
    "--item",
    "items",
    multiple=True,
    metavar="PATTERN",
    help="Items by label, such as 'TRLY1:DiffPos[]' or 'VME:Pos*'. May be repeated.",
)


@click.group()
def delayline() -> None:
    """Read a delay-line FITS log."""


@contextlib.contextmanager
def _opened(file: Path) -> Iterator[LogReader]:
    try:
        with LogReader(file) as reader:
            try:
                yield reader
            finally:
                for problem in reader.problems:
                    say(f"Warning: {file}: {problem}", err=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        raise click.ClickException(printable(cause)) from None


def _wanted(patterns: Sequence[str]) -> Callable[[str], bool]:
    return functools.cache(matcher(patterns or ["*"]))


def _series(reader: LogReader, patterns: Sequence[str]) -> Iterator[Piece]:
    only_streams = patterns and all(pattern.endswith("[]") for pattern in patterns)
    tables = (TELEMETRY,) if only_streams else (STATUS, TELEMETRY)
    return pieces(reader.records(tables), _wanted(patterns))


def _check_patterns(reader: LogReader, patterns: Sequence[str], found: Iterable[str]) -> None:
    for pattern in patterns:
        if not any(map(matcher([pattern]), found)):
            hint = suggestion(pattern, extents(_series(reader, ()))) or "; `show -i '*'` lists them"
            raise click.ClickException(printable(f'no item matches "{pattern}"{hint}'))


def _check_output(file: Path, output: Path) -> None:
    if output.exists() and output.samefile(file):
        raise click.ClickException(f"{printable(str(output))} is the log itself")


class _Journal:
    """Counts what passes, and keeps the latest commands and log messages."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.commands: deque[CommandRecord] = deque(maxlen=_LISTED)
        self.faults: deque[LogRecord] = deque(maxlen=_LISTED)
        self.logs: deque[LogRecord] = deque(maxlen=_LISTED)
        self.answers: dict[tuple[str, int], str] = {}
        self.times: list[float] = []

    def watch(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            times = [*self.times, time_of(record)]
            self.times = [min(times), max(times)]
            if isinstance(record, CommandRecord):
                self.counts["commands"] += 1
                self.commands.append(record)
            elif isinstance(record, LogRecord):
                is_fault = record.type >= LogType.FAULT
                self.counts["faults" if is_fault else "other log messages"] += 1
                (self.faults if is_fault else self.logs).append(record)
            elif isinstance(record, Status):
                for ack in record.acks:
                    # Each source counts its own tags, and DL_CMD has only the workstation's.
                    if ack.source == WORKSTATION:
                        self.answers[record.units[0].client, ack.tag] = _answer(ack)
            yield record

    def print(self) -> None:
        commands = [
            (
                *(timestamp(each.utc), each.destination, each.label, _parameters(each)),
                self.answers.get((each.destination, each.tag), "no acknowledgement recorded"),
            )
            for each in self.commands
        ]
        faults, logs = (
            [(timestamp(each.utc), each.client, each.type.name, each.text) for each in records]
            for records in (self.faults, self.logs)
        )
        for title, rows in ("commands", commands), ("faults", faults), ("other log messages", logs):
            latest = f", of which the last {_LISTED}" if self.counts[title] > _LISTED else ""
            say()
            say(f"{title.capitalize()}: {self.counts[title]}{latest}")
            print_table(rows)


def _answer(ack: Ack) -> str:
    if not ack.understood:
        return "not understood"
    return "out of range" if not ack.in_range else "accepted" if ack.obeyed else "not obeyed"


def _parameters(command: CommandRecord) -> str:
    return " ".join(map(str, (*command.integers, *command.reals)))


@delayline.command()
@_file_argument
@_item_option
def show(file: Path, items: tuple[str, ...]) -> None:
    """Summarise a log: its subsystems, or with --item its items; its commands and faults."""
    journal = _Journal()
    with _opened(file) as reader:
        found = extents(pieces(journal.watch(reader.records()), _wanted(items)))
        _check_patterns(reader, items, found)
        tables = ", ".join(f"{count} {name}" for name, count in sorted(reader.tables.items()))
        say(f"{file}: {tables}")
        if journal.times:
            say(f"From {timestamp(journal.times[0])} to {timestamp(journal.times[1])} UTC")
        say()
        if found:
            print_table(_item_rows(found) if items else _subsystem_rows(found))
        else:
            say("No status or telemetry was recorded.")
        journal.print()


def _item_rows(found: dict[str, Extent]) -> Iterator[Sequence[str]]:
    yield "ITEM", "UNIT", "RATE/Hz", "SAMPLES", "GAPS", "START", "SECONDS"
    for name, each in sorted(found.items()):
        rate, gaps = (str(each.rate), str(each.gaps)) if each.rate else ("-", "-")
        span = timestamp(each.start), f"{each.end - each.start:.1f}"
        yield name, each.unit, rate, str(each.count), gaps, *span


def _subsystem_rows(found: dict[str, Extent]) -> Iterator[Sequence[str]]:
    yield "SUBSYSTEM", "STATUS ITEMS", "STREAMS", "SAMPLES", "GAPS", "START", "SECONDS"
    for client in sorted({name.partition(":")[0] for name in found}):
        own = {name: each for name, each in found.items() if name.startswith(f"{client}:")}
        streams = [each for name, each in own.items() if name.endswith("[]")]
        start, end = min(e.start for e in own.values()), max(e.end for e in own.values())
        samples, gaps = sum(e.count for e in streams), sum(e.gaps for e in streams)
        counts = (len(own) - len(streams), len(streams), samples, gaps)
        yield client, *map(str, counts), timestamp(start), f"{end - start:.1f}"


@delayline.command()
@_file_argument
@_item_option
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The PNG to write.  [default: the log's name with .png, in this folder]",
)
def plot(file: Path, items: tuple[str, ...], output: Path | None) -> None:
    """Plot items against time, by default the metrology and its error."""
    if not importlib.util.find_spec("matplotlib"):
        raise click.ClickException("plot needs matplotlib: pip install 'ska-elements[plot]'")
    from ska_elements.cli.delayline_plot import draw

    with _opened(file) as reader:
        output = output or Path(f"{file.name.removesuffix('.gz').removesuffix('.fits')}.png")
        _check_output(file, output)
        patterns = items or _USUAL_PLOTS
        found = extents(_series(reader, patterns))
        _check_patterns(reader, items, found)
        if not found:
            patterns, found = (), extents(_series(reader, ()))
        if not found:
            raise click.ClickException(f"{printable(str(file))} has no status or telemetry")
        chosen = dict(list(found.items())[:MAX_PANELS])
        if len(found) > MAX_PANELS:
            say(f"Plotting {MAX_PANELS} of {len(found)} items; choose with --item.", err=True)
        draw(_series(reader, patterns), chosen, file.name, output)
        say(f"Wrote {output}")


def _cell(text: str) -> str:
    """Keep a spreadsheet from running an instrument's text as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _sample_rows(reader: LogReader, patterns: Sequence[str]) -> Iterator[Sequence[Any]]:
    found: set[str] = set()
    header = ("utc", "item", "value", "unit")
    for piece in _series(reader, patterns):
        if not found:
            yield header
        found.add(piece.name)
        name, unit = _cell(piece.name), _cell(piece.unit)
        # NumPy's text is the shortest that reads back as the same float32 or float64.
        for offset, value in zip(piece.offsets().tolist(), piece.values, strict=True):
            text = " ".join(map(str, value.flat)) if value.ndim else str(value)
            yield f"{piece.utc + offset:.6f}", name, text, unit
    _check_patterns(reader, patterns, found)
    if not found:
        yield header


def _command_rows(reader: LogReader) -> Iterator[Sequence[Any]]:
    yield "utc", "destination", "tag", "command", "parameters"
    for each in reader.records([COMMANDS]):
        if isinstance(each, CommandRecord):
            names = _cell(each.destination), each.tag, _cell(each.label)
            yield f"{each.utc:.6f}", *names, _parameters(each)


def _log_rows(reader: LogReader) -> Iterator[Sequence[Any]]:
    yield "utc", "client", "type", "lines", "message"
    for each in reader.records([LOGS]):
        if isinstance(each, LogRecord):
            lines = "".join("FT"[each.lines >> bit & 1] for bit in range(LINES))
            yield f"{each.utc:.6f}", _cell(each.client), each.type.name, lines, _cell(each.text)


@delayline.command()
@_file_argument
@_item_option
@click.option(
    "--table",
    type=click.Choice(["samples", "commands", "logs"], case_sensitive=False),
    default="samples",
    help="What to export. Samples are status and telemetry.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The CSV to write.  [default: standard output]",
)
def export(file: Path, items: tuple[str, ...], table: str, output: Path | None) -> None:
    """Write CSV, with a row for each sample, command or log message."""
    if items and table != "samples":
        raise click.UsageError("--item applies only to --table samples")
    with _opened(file) as reader, contextlib.ExitStack() as stack:
        journals = {"commands": _command_rows, "logs": _log_rows}
        rows = journals[table](reader) if table in journals else _sample_rows(reader, items)
        header = next(rows)  # so that a mistaken pattern overwrites nothing
        if output:
            _check_output(file, output)
        out = stack.enter_context(output.open("w", encoding="utf-8")) if output else sys.stdout
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
