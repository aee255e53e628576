"""Any text is a formula or a mistake at a column, and any formula evaluates on any inputs."""

import contextlib
import math
from types import SimpleNamespace

import numpy as np

from ska_elements.alarms.importers import importing
from ska_elements.alarms.importers.sources import Source
from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import clearing, parse
from ska_elements.formula.live import Board
from ska_elements.formula.tree import FormulaError
from ska_elements.model import AdminMode, Reading

SEEDS = [
    b"a/b/c/x > 1e-6 and not tango://h:1/a/b/c == ON or Hot.state in (UNACK, 'ALARM')",
    b"(a/b/c/x & 0x1F) << 2 != ~-3 ** 2 % 7 && !(10 < a/b/c/y[0][-1] <= 50)",
    b"any([abs(p) > 1 for p in FIND(a/b/*/p*) if p]) ? max(a/b/c/x, 2) : round(1.5, 1)",
    b"rate(a/b/c/x, 10) > 1 if age(attr('a/b/c/d-e')) > 3 else now - T('2030-01-31 12:00')",
    b"count(a/*/c/x.quality == ATTR_INVALID) + a/b/c/x.delta / mean(a/b/c/y) # why",
    b"'trip' not in a/b/c/x || a/b/c/x.exception || len([1, a/b/c/x.time]) >= sqrt(Hot)",
    "1 \u0131n (1, 2)\xa0OR \u017fum(a/b/c/\u212a) \u0130N 3".encode(),
]
_READINGS = [
    *(Reading(value, 1.0) for value in (0, 2.5, True, "trip", math.inf, math.nan, -(2**63), ())),
    *(Reading(np.array(value), 1.0) for value in ([1.0, math.nan], [[1, 2], [3, 4]], [True])),
    Reading(("a", "b"), 1.0),
    Reading(("json", b"{}"), 1.0),
    Reading.invalid("it is not running", 1.0),
]
_CLOCK = SimpleNamespace(now=lambda: 2.0, later=lambda *job: SimpleNamespace(cancel=bool))


def check(data):
    text = data.decode(errors="replace")
    for system in ("panic", "achtung", "elettra"):
        line = f"tag=A;formula={text}" if system == "elettra" else f"A:{text}"
        importing.convert([Source({"alarmlist": [line]})], system)
    try:
        formula = parse(text, alarms=True)
    except FormulaError as error:
        column = error.column
    else:
        _evaluate(formula, len(data))
        return
    assert 1 <= column <= len(text) + 1


def _evaluate(formula, offset):
    formulas = [formula]
    with contextlib.suppress(ValueError):
        formulas.append(clearing(formula, 0.5))
    board = Board(_CLOCK)
    bindings = [Binding(board, each, bool) for each in formulas]
    for name in [name for name in board.cells if "*" in name]:
        board.set_members(name, [name.replace("*", "m"), name.replace("*", "n")])
    cells = [cell for cell in board.cells.values() if cell.members is None]
    for turn in range(len(_READINGS) if cells else 1):
        for number, cell in enumerate(cells):
            reading = _READINGS[(turn + number * offset) % len(_READINGS)]
            labels = ("OK", "FAILED") if type(reading.value) is int and offset % 2 else ()
            board.update(cell.name, reading, labels)
        if cells and turn == len(_READINGS) - 2:
            board.set_mode(cells[0].device, AdminMode.MAINTENANCE)
        for binding in bindings:
            binding.formula.run(binding)  # Not through `reading`, which would catch a fault.
            binding.reading()
