import re

import pytest

from ska_elements.alarms.rules.rule import FIELDS, parse_rule
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.formula.compiler import parse
from tests.harness import ROOT


def page(name):
    return (ROOT / "docs/reference" / f"{name}.md").read_text()


def blocks(name, language=""):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)
    return [text for kind, text in found if kind == language]


def test_the_formulas_and_the_error_in_the_manual():
    (examples,), (error,) = blocks("formulas", "formula"), blocks("formulas")
    assert [parse(line).boolean for line in examples.splitlines()] == [True] * 4
    with pytest.raises(ValueError) as caught:
        parse_rule("tag=Trip;formula=a/b/c/x || a/b/c/y && a/b/c/z")
    assert str(caught.value) == error.strip()


def test_the_rules_in_the_manual(tmp_path):
    lines = re.findall(r"^(?: *- )?(tag=.*)$", page("alarms") + page("alarm-rules"), re.MULTILINE)
    assert [parse_rule(line).tag for line in lines] == ["ReceiverLost", "LnaHot"]
    for language in ("yaml", "csv"):
        (tmp_path / f"r.{language}").write_text(*blocks("alarm-rules", language))
        file = read_rules(tmp_path / f"r.{language}")
        assert not file.mistakes
        assert file.rules[-1][1].response == "Check the cooler"
    assert [name for name in FIELDS if f"`{name}`" not in page("alarm-rules")] == []
