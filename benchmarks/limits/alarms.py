"""Formulas, rules, their files and imports, and rules that refer to one another."""

import re

from click.testing import CliRunner

from benchmarks.limits.trials import Growth, WorstInput, numbered, saved
from ska_elements.cli import main
from tests.alarms.rig import Rig


def _run(*words):
    return CliRunner().invoke(main, ["alarms", *map(str, words)], catch_exceptions=False).output


def _count(noun, output):
    return int(re.findall(rf"([\d,]+) {noun}", output)[-1].replace(",", ""))


def _checked(noun):
    return lambda path: _count(noun, _run("check", path))


def _imported(path):
    return _run("import", "--from=panic", path)


def _file(name, line, header=""):
    return lambda count: saved(name, header + numbered(line, count))


def _annunciated(count):
    rig = Rig(*numbered("tag=A@;formula=A@+\n", count).split(), f"tag=A{count};formula=d/f/a/x")
    rig.set("a", 1)
    return len(rig.read("alarmUnacknowledged"))


def _wide_formula(count):
    return saved("r.txt", f"tag=A;formula={numbered('a/b/c/x@ > 1', count, ' or ')}")


_RULES, _MISTAKES = _checked("rule"), _checked("mistake")

TRIALS = [
    WorstInput(
        "rule file, a quotation mark open on every line",
        8 * 2**20 // 7,
        _file("r.csv", 'x","y\n', "tag,formula\n"),
        lambda path: _run("check", path),
        "at most 20,000",
    ),
    Growth(
        "formula, inputs",
        30,
        _wide_formula,
        lambda path: _run("check", "--json", path).count("a/b/c/x"),
    ),
    Growth("rule file, YAML", 100, _file("r.yaml", "- {tag: A@, formula: a/b/c/x@ > 1}\n"), _RULES),
    Growth("rule file, CSV", 100, _file("r.csv", "A@,a/b/c/x@ > 1\n", "tag,formula\n"), _RULES),
    Growth("rule file, Load strings", 100, _file("r.txt", "tag=A@;formula=a/b/c/x@ > 1\n"), _RULES),
    Growth(
        "rules in circles, pairs",
        100,
        _file("r.txt", "tag=A@;formula=B@\ntag=B@;formula=A@\n"),
        _MISTAKES,
    ),
    Growth(
        "rules that name an absent one", 50, _file("r.txt", "tag=Hot@;formula=Hat@\n"), _MISTAKES
    ),
    Growth("rules in a chain, started and tripped", 100, int, _annunciated),
    Growth(
        "import, rules",
        100,
        _file("r", "A@:a/b/c/x@>1\n"),
        lambda path: _imported(path).count("tag:"),
    ),
    Growth(
        "import, a broken chain",
        100,
        _file("r", "A@:A@+\n"),
        lambda path: _count("left out", _imported(path)),
    ),
]
