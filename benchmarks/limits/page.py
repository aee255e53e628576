"""The rows of docs/reference/limits.md, and how a trial names the one that it tries."""

import importlib
import re
from typing import NamedTuple

from tests.harness import ROOT


class Limit(NamedTuple):
    source: str
    size: int
    row: str

    def is_in(self, row):
        return row.what.startswith(self.row) and self.source in row.names


class Row(NamedTuple):
    what: str
    figures: str
    source: str

    @property
    def names(self):
        """Its constants in full, or its modules if it has none."""
        pairs = list(sources(self.source))
        return [f"{module}.{name}" for module, name in pairs if name] or [pairs[0][0]]

    def untried(self, limits):
        tried = {each.source for each in limits if each.is_in(self)}
        return [name for name in self.names if name not in tried]


_PAGE = (ROOT / "docs/reference/limits.md").read_text()
ROWS = [Row(*cells) for cells in re.findall(r"(?m)^\| (.*) \| (.*) \| .* \| (`.*`) \|$", _PAGE)]


def limit(source, size=None, row=""):
    """Name a constant of ska_elements, or a module that has the figure as a literal.

    `size` is for a literal, or an input that is measured in other units. `row` is how the row
    begins, if several have that source.
    """
    if size is None:
        module, _, name = source.rpartition(".")
        size = getattr(importlib.import_module(f"ska_elements.{module}"), name)
    return Limit(source, size, row)


def sources(cell):
    """Give each module with its constant, or with None if the figure is a literal in it."""
    module = None
    for name in re.findall(r"`(.*?)`", cell):
        head, _, tail = name.rpartition(".")
        module = (head or module) if tail.isupper() else name
        yield module, tail if tail.isupper() else None
