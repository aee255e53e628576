"""docs/reference/limits.md agrees with the source, and leaves none of its limits out."""

import importlib
import re
from pathlib import Path
from types import CodeType

import pytest

from benchmarks.limits import page
from benchmarks.limits.catalogue import TRIALS
from benchmarks.limits.page import ROWS, sources
from benchmarks.limits.trials import Cut, Refusal, Wait
from tests.harness import ROOT

SOURCE = ROOT / "src/ska_elements"
UNITS = {"": 1, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "day": 86400}
NAMED_LIKE_A_LIMIT = r"^(_?(?:\w+_)?(?:MAX|MOST|LONGEST|CAPACITY|LIMIT)(?:_\w+)?)\b[\w, ]* = "
NO_LIMITS = {
    # They pace or tune the work, and nothing is refused, cut or lost beyond them.
    "alarms.catalogue._MOST_SUGGESTIONS",
    "alarms.handler._MOST_POSTPONEMENTS",
    "alarms.journal._MOST_GATHERS",
    "alarms.journal._MOST_ON_RESERVE",
    "devices.observing._MOST_TO_STOP",
    "devices.telmodel_stored._LONGEST_WAIT",
    "facility.check._MOST_NAMES_TO_SUGGEST",
    "protocols.delayline.items.MAX_INTERVAL",
    "protocols.link.LONGEST_PAUSE",
    "protocols.mcs.schedule._LONGEST_RETRY",
    # They describe a simulated instrument.
    "protocols.delayline.simulator.line.MAX_SPEED",
    "protocols.delayline.simulator.site._MAX_CATCH_UP",
    "protocols.katcp.simulator.receiver._LONGEST_CALIBRATION",
}


def numbers(text):
    found = re.findall(r"(?<![\w.])([0-9][0-9,]*(?:\.[0-9]+)?)(?: (Ki|Mi|Gi|day))?", text)
    return [float(digits.replace(",", "")) * UNITS[unit] for digits, unit in found]


def literals(code):
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from literals(constant)
        elif isinstance(constant, str):
            yield from map(int, re.findall(r"\{[0-9]+,([0-9]+)\}", constant))
        else:
            yield from constant if isinstance(constant, tuple) else [constant]


def agrees(limit, cell):
    stated, constants, written = numbers(limit), [], []
    for name, constant in sources(cell):
        module = importlib.import_module(f"ska_elements.{name}")
        if constant:
            constants.append(getattr(module, constant))
        else:
            written += literals(compile(Path(module.__file__).read_text(), name, "exec"))
    for number in stated:
        if constants[:1] == [number]:
            del constants[0]
        elif number not in written:
            return False
    return not constants


def test_every_figure_is_that_of_its_source():
    assert ROWS
    assert [row for row in ROWS if not agrees(row.figures, row.source)] == []


@pytest.mark.parametrize("limit", ["256 Ki, 33", "32, 256 Ki", "256 Ki", "256 Ki, 32, 7"])
def test_a_wrong_figure_is_noticed(limit):
    cell = "`model.documents.MAX_CHARACTERS`, `MAX_DEPTH`"
    assert agrees("256 Ki, 32", cell)
    assert not agrees(limit, cell)


def test_every_constant_that_is_named_like_a_limit_is_on_the_page():
    named = {
        ".".join([*path.relative_to(SOURCE).with_suffix("").parts, name])
        for path in SOURCE.rglob("*.py")
        for name in re.findall(NAMED_LIKE_A_LIMIT, path.read_text(), re.MULTILINE)
    }
    listed = {f"{module}.{name}" for row in ROWS for module, name in sources(row.source)}
    assert named - listed == NO_LIMITS


def test_every_trial_of_a_limit_names_one_row():
    tried = [trial for trial in TRIALS if isinstance(trial, Cut | Refusal | Wait)]
    assert [trial.name for trial in tried if sum(map(trial.limit.is_in, ROWS)) != 1] == []


def test_a_row_is_untried_until_each_of_its_constants_has_a_trial():
    [row] = [row for row in ROWS if row.what == "A command's JSON argument"]
    length, depth = (page.limit(f"model.documents.MAX_{end}") for end in ("CHARACTERS", "DEPTH"))
    assert row.untried([]) == [length.source, depth.source]
    assert row.untried([length]) == [depth.source]
    assert row.untried([length, depth]) == []
