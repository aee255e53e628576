"""A site's own tags and columns keep their meaning where they are spelt like something of ours."""

import pytest

from ska_elements.alarms import elettra
from ska_elements.alarms.lifecycle import Actor
from ska_elements.alarms.rules.catalogue import Catalogue
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.model import ElementError
from ska_elements.parsing import names
from tests.alarms.rig import Rig

OWN = "tag=ProtectionFailure;formula=d/f/a/x > 5"
STOW = "tag=Gust;formula=d/f/w/x > 15;protect=call d/f/s stow;safe_within=1"


def reload(rig, *rules):
    rig.configuration["rules"] = rules
    catalogue = Catalogue()
    catalogue.configure(rules, None)
    return rig.handler.reload(catalogue, Actor())


def test_the_tag_protection_failure_is_free_where_nothing_is_protected():
    rig = Rig(OWN)
    rig.set("a", 9)
    rig.restart()
    assert (rig.state("ProtectionFailure"), rig.read("ruleErrors")) == ("ALARM", [])
    assert "d/f/a/x > 5" in elettra.search(rig.engine, "")[0]
    rig.set("a", 0)
    assert rig.state("ProtectionFailure") == "RETURNED_TO_NORMAL"
    rig.load(f"{OWN}0", new=False)
    rig.load("tag=Gust;formula=0")
    for rule, new in ((STOW, False), (STOW.replace("Gust", "Gale"), True)):
        with pytest.raises(ElementError, match="rename"):
            rig.load(rule, new)
    rig.remove("ProtectionFailure")


def test_it_gives_way_to_the_built_in_alarm_only_by_being_renamed():
    for rules in ((OWN, STOW), (STOW, OWN)):
        rig = Rig(*rules)
        assert "rename" in rig.read("ruleErrors")[0]
        assert rig.state("InputFailure") == "ALARM"
    rig = Rig(OWN)
    reload(rig, STOW, OWN.replace("Protection", "Relay"))
    rig.set("w", 20)
    rig.wait(2)
    assert rig.state("ProtectionFailure") == "ALARM"
    with pytest.raises(ValueError, match="built in"):
        reload(rig, OWN)
    rig.remove("Gust")
    with pytest.raises(ElementError, match="built in"):
        rig.load(OWN)


def table(tmp_path, columns, cells):
    (path := tmp_path / "rules.csv").write_text(f"Tag,Formula,{columns}\nA,d/f/a/x > 5,{cells}\n")
    return read_rules(path)


@pytest.mark.parametrize("column", ["Protect", "Protection", "Safe when", "Protect,Protect"])
@pytest.mark.parametrize("cell", ["yes", "call the engineer", "el/rx/01", "due 01/02/2026"])
def test_a_column_without_actions_is_the_site_s_own(tmp_path, column, cell):
    file = table(tmp_path, column, cell)
    assert (file.mistakes, file.is_misread) == ([], False)
    assert [rule.text for _, rule in file.rules] == ["tag=A;formula=d/f/a/x > 5"]
    assert "is ignored" in str(file.notes[0])


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("Protection", "call d/f/s stow"),
        ("Protect", "cal d/f/s stow"),
        ("Protect", "d/f/s/stow"),
        ("Protect", "call dish stow"),
        ("Protect,Safe when", "stow,d/f/s/mode == stow"),
        ("Protect,Safe withn", "call d/f/s stow,5"),
    ],
)
def test_a_slip_in_a_protection_is_not_taken_for_one(tmp_path, columns, cells):
    aliases = {("device", "dish", ""): "d/f/s"}
    with names.aliases_from(lambda *question: aliases.get(question)):
        file = table(tmp_path, columns, cells)
    assert file.mistakes or file.rules[0][1].protect


@pytest.fixture
def wind_is_an_alias():
    with names.aliases_from(
        lambda kind, alias, host: (
            "d/f/v/x" if (kind, alias.lower()) == ("attribute", "wind") else None
        )
    ):
        yield


@pytest.mark.parametrize(
    "formula", ["Wind == 1", "Wind == true", "Wind > 0", "Wind + Rain >= 2", "Wind == Rain"]
)
@pytest.mark.parametrize("how", ["start", "load", "reload"])
def test_a_tag_that_is_counted_is_not_taken_for_an_alias(wind_is_an_alias, formula, how):
    rule, causes = (
        f"tag=A;formula={formula}",
        [f"tag={t};formula=d/f/w/x" for t in ("Wind", "Rain")],
    )
    rig = Rig(*[rule] * (how == "start"), *causes)
    if how != "start":
        rig.load(rule) if how == "load" else reload(rig, rule, *causes)
    for _ in range(2):
        rig.set("w", True)
        assert (rig.state(), rig.quality("Wind"), rig.data()["active"]) == ("ALARM", "ALARM", True)
        assert "d/f/v/x" not in rig.board.cells
        rig.restart()


@pytest.mark.parametrize("formula", ["wind > 15", "wind * 3.6 > 50", "wind > 0.5", "wind > 1"])
def test_a_measurement_is_not_taken_for_a_tag(wind_is_an_alias, formula):
    rig = Rig("tag=Wind;formula=wind > 0", f"tag=A;formula={formula}")
    rig.set("v", 20)
    assert rig.state("Wind") == rig.state() == "ALARM"
