"""Tango's names, addresses and aliases, wherever they are written."""

import pytest

from ska_elements.actions.language import parse_action
from ska_elements.alarms.rules.rule import parse_rule
from ska_elements.archive.selection import Pattern
from ska_elements.formula.compiler import parse
from ska_elements.parsing import names
from ska_elements.protocols.on_connect import parse_on_connect
from ska_elements.telmodel.items import parse_forwarded

ALIASES = {
    ("device", "rx", ""): "Lab/Rx/1",
    ("device", "rx-2", ""): "lab/rx/2",
    ("device", "rx", "far:1"): "far/rx/1",
    ("attribute", "lna", ""): "lab/rx/1/lna_temp",
    ("attribute", "hot", ""): "lab/rx/1/hot",
}


@pytest.fixture(autouse=True)
def aliases():
    with names.aliases_from(lambda *question: ALIASES.get(question)):
        yield


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Lab/H+V/1", "lab/h+v/1"),
        ("tango://lab/rx@2/$1#dbase=yes", "lab/rx@2/$1"),
        ("//Far:1/a/b/c", "tango://far:1/a/b/c"),
        ("h:1,h:2/a/b/c", "tango://h:1,h:2/a/b/c"),
        ("tango://h:1/a/b/c#dbase=no", "tango://h:1/a/b/c#dbase=no"),
        ("RX", "lab/rx/1"),
        ("tango://far:1/rx", "tango://far:1/far/rx/1"),
    ],
)
def test_a_device_has_one_name_that_compares(text, name):
    assert names.device_name(text) == name == names.device_name(name)


@pytest.mark.parametrize(
    "text", ["", "tx", "r*", "a/b", "a/b/c/d", "a//c", "a/b/c d", "a/b/c#dbase=no", "a/b/é", "h:1"]
)
def test_what_is_no_device(text):
    with pytest.raises(ValueError, match="is not a device name"):
        names.device_name(text)


def test_a_tango_host():
    assert names.databases(" One:1, two:2 ") == [("one", 1), ("two", 2)]
    for text, cause in {"one:1,two": "no port", "one:0": "not between", ":1": "not a host"}.items():
        with pytest.raises(ValueError, match=cause):
            names.tango_host(text)


@pytest.mark.parametrize(
    ("text", "inputs"),
    [
        ("2*rx/temp-5 > rx-2/temp[0]", {"lab/rx/1/temp", "lab/rx/2/temp"}),
        ("rx/temp.quality == ATTR_VALID and any(rx/t* > 1)", {"lab/rx/1/temp", "lab/rx/1/t*"}),
        ("lna > 40 or rate(lna, '10min') > 1", {"lab/rx/1/lna_temp"}),
        ("rx == ON", {"lab/rx/1/state"}),
        ("attr('hot') and tango://far:1/rx/x", {"lab/rx/1/hot", "tango://far:1/far/rx/1/x"}),
        ("tango://h:1,h:2/a/b/c/d > 1", {"tango://h:1,h:2/a/b/c/d"}),
        ("tango://h:1/a/b/c/d#dbase=no > 1 # rx/no", {"tango://h:1/a/b/c#dbase=no/d"}),
        ("tango://h:1/a/b-1/c@d == ON", {"tango://h:1/a/b-1/c@d/state"}),
        # A tag, a label, a variable and text are never taken for the alias of the same spelling.
        ("Hot and not hot.quality", {"hot", "hot.state"}),
        ("rx/mode == hot or rx/mode in (lna, hot) or rx/mode == 'rx/x'", {"lab/rx/1/mode"}),
        ("any(lna/lna > 1 for lna in a/b/c/d) ? 1:2/3", {"a/b/c/d"}),
    ],
)
def test_aliases_in_a_formula(text, inputs):
    assert set(parse(text, alarms=True).inputs) == inputs


def test_a_formula_keeps_its_columns_and_its_text():
    assert parse("hot").text == "hot" and list(parse("hot").inputs) == ["lab/rx/1/hot"]
    with pytest.raises(ValueError, match=r'column 11: .*"tx" is no known alias'):
        parse("rx/temp > tx/temp")


def test_a_formula_takes_any_instant_that_stays_put():
    assert parse("T('2030-01-31 12:00 UTC')").run(None) == 1896091200
    with pytest.raises(ValueError, match="T takes a time"):
        parse("T('yesterday')")


def test_aliases_elsewhere():
    assert parse_action("call RX On").devices == "lab/rx/1"
    assert parse_action("wait lna < 20 within 1min").named_devices == ["lab/rx/1"]
    assert parse_rule("tag=A;formula=1;on_command=rx/Off").on_command == "lab/rx/1/Off"
    assert parse_on_connect("call tango://rx On")[0].devices == "lab/rx/1"
    assert parse_forwarded("t = lna").root == "lab/rx/1/lna_temp"
    for text in ("rx", "rx/lna_temp", "lna"):
        assert Pattern.parse(text).matches("tango://h:1/lab/rx/1/lna_temp")
    assert Pattern.parse("tango://h:1,h:2/lab/*").facility == "tango://h:1,h:2/"
