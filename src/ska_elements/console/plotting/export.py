"""A plot's values as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ska_elements.console.plotting.figures import Line
from ska_elements.console.plotting.points import Numbers
from ska_elements.parsing.text import spreadsheet_cell


def lines_as_csv(lines: Sequence[Line]) -> str:
    """A row for each step, in the order of time. A gap begins at a row without a value."""
    rows: list[tuple[str, str, object, str]] = []
    for line in lines:
        x, y = line.steps
        times = np.datetime_as_string((x * 1e6).round().astype("int64").astype("datetime64[us]"))
        name, unit = spreadsheet_cell(line.name), spreadsheet_cell(line.unit)
        labels = dict(enumerate(map(spreadsheet_cell, line.labels)))
        for stamp, value in zip(times.tolist(), y.tolist(), strict=True):
            rows.append((f"{stamp}Z", name, labels.get(value, _cell(value)), unit))
    return _text([("time", "attribute", "value", "unit"), *sorted(rows, key=lambda row: row[0])])


def array_as_csv(values: Numbers) -> str:
    rows = values.reshape(len(values), -1).tolist()
    return _text([_cell(value) for value in row] for row in rows)


def _cell(value: float) -> str:
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def _text(rows: Iterable[Sequence[object]]) -> str:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()
