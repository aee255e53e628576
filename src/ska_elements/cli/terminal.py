"""Printing for people. Whatever came from a file or an instrument stays text."""

from collections.abc import Iterable, Sequence, Sized

import click

from ska_elements.parsing.text import legible, printable

_WIDEST_PADDING = 48


def say(line: str = "", *, err: bool = False) -> None:
    """Print one line."""
    click.echo(printable(line), err=err)


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns. A very long cell shifts its own row and no other."""
    cells = [[legible(cell) for cell in row] for row in rows]
    widths = [
        max((len(cell) for cell in column if len(cell) <= _WIDEST_PADDING), default=0)
        for column in zip(*cells, strict=True)
    ]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def count(things: Sized, noun: str) -> str:
    """Write `1 device` or `2 devices`."""
    return f"{len(things)} {noun}{'' if len(things) == 1 else 's'}"
