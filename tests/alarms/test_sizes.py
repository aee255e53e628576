"""Large sets of rules are refused, or cost work in proportion to their size."""

import csv

import pytest

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.importers import importing
from ska_elements.alarms.importers.sources import Source, read_sources
from ska_elements.alarms.rules import catalogue, rulefile
from ska_elements.alarms.rules.rule import Rule
from ska_elements.parsing.text import FileError
from tests.alarms.rig import Rig
from tests.counting import watch_reads

COUNT = 200


def test_every_circle_is_found_in_one_pass(monkeypatch):
    pairs = [f"tag={a}{n};formula={b}{n}" for n in range(COUNT) for a, b in ("AB", "BA")]
    others = ["tag=Before;formula=C", "tag=C;formula=D", "tag=D;formula=E", "tag=E;formula=C or F"]
    found = catalogue.Catalogue()
    found.configure([*pairs, *others, "tag=F;formula=F or G", "tag=G;formula=1"], None)
    reads = watch_reads(monkeypatch, Rule, "alarms")
    found.finish()
    assert list(found.rules) == ["before", "f", "g"]
    assert len(found.mistakes) == COUNT + 1
    assert found.mistakes[-1].endswith("C and D and E refer to each other")
    assert reads.call_count < 3 * COUNT


def test_only_the_first_absent_alarms_get_a_suggestion():
    lines = [f"tag=Hot{n};formula=Hat{n}" for n in range(30)]
    causes = [cause for _, _, cause in catalogue.conflicts(lines, None)]
    assert ["did you mean" in cause for cause in causes] == [True] * 20 + [False] * 10


@pytest.mark.parametrize("order", [1, -1])
def test_a_chain_of_alarms_is_walked_once(monkeypatch, order):
    rules = [*(f"tag=A{n};formula=A{n + 1}" for n in range(COUNT)), f"tag=A{COUNT};formula=d/f/a/x"]
    reads = watch_reads(monkeypatch, Alarm, "needs")
    rig = Rig(*rules[::order])
    rig.set("a", 1)
    assert len(rig.read("alarmUnacknowledged")) == COUNT + 1
    assert reads.call_count < 20 * COUNT


def test_an_import_drops_a_broken_chain_in_one_pass(monkeypatch):
    reads = watch_reads(monkeypatch, Rule, "alarms")
    source = Source({"alarmlist": [f"A{n}:A{n + 1}" for n in range(COUNT)]})
    results = importing.convert([source], "panic").rules
    assert [each.rule for each in results] == [None] * COUNT
    assert results[0].notes == ["a1 is not among the imported alarms"]
    assert reads.call_count < 5 * COUNT


def test_an_import_of_more_rules_than_a_handler_takes_is_refused(tmp_path):
    (path := tmp_path / "rules").write_text("A:1\n" * 20_001)
    with pytest.raises(FileError, match="at most 20,000 rules"):
        read_sources(path)


@pytest.mark.parametrize("text", ["tag=A\n" + "x\n" * 50, "tag,formula\n" + "a,b,c\n" * 50])
def test_bad_lines_count_towards_the_limit_on_rules(tmp_path, monkeypatch, text):
    monkeypatch.setattr(rulefile, "MAX_ALARMS", 10)
    (path := tmp_path / "rules").write_text(text)
    *mistakes, last = rulefile.read_rules(path).mistakes
    assert (len(mistakes), last.cause) == (10, "a handler takes at most 10 rules")


def test_an_open_quotation_mark_is_not_followed_to_the_end_of_the_file(tmp_path, monkeypatch):
    taken, reader = [], csv.reader
    monkeypatch.setattr(
        csv, "reader", lambda lines, **how: reader((taken.append(1) or x for x in lines), **how)
    )
    long_row = 'Ok,1,"' + "line\n" * 99 + '"\n'
    (path := tmp_path / "r.csv").write_text("tag,formula,message\n" + long_row + 'x","y\n' * 1000)
    found = rulefile.read_rules(path)
    assert [(line, rule.tag) for line, rule in found.rules] == [(2, "Ok")]
    assert [mistake.line for mistake in found.mistakes] == list(range(102, 1102))
    assert len(taken) <= 100 * 1001
