import re

import pytest

from ska_elements.actions.language import parse_line
from ska_elements.actions.steps import changed, plan
from ska_elements.model import ElementError
from ska_elements.parsing.documents import closed_object, parse_field, read_document, validate

LINES = [
    'gain = {"type": "number", "maximum": 10}',
    'beams={"items": {"properties": {"ra": {"type": "number"}}, "required": ["ra"]}}',
    "note",
]
SCHEMA = closed_object({field.name: field.schema for field in map(parse_field, LINES)})


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('{"gain": 11}', "gain: 11 is greater than the maximum of 10"),
        ('{"gain": true}', "gain: True is not of type 'number'"),
        ('{"gian": 1}', "gian: there is no such field; did you mean gain?"),
        ('{"beams": [{"ra": 1}, {"ra": "x"}]}', "beams[1].ra: 'x' is not of type"),
        ('{"beams": [{}]}', "beams[0].ra: it is required"),
        ('{"gain": 1, "gain": 2}', "gain: the field is given twice"),
        ('{"gain": NaN}', "gain: it is not a finite number"),
        ('{"beams": [{"ra": -1e999}]}', "beams[0].ra: it is not a finite number"),
        ('{\n"gain" 1}', "not JSON at line 2, column 8"),
        ('\n\n{"gain" 1}', "not JSON at line 3"),
        ("[]", "must be an object"),
        ("null", "must be an object"),
        pytest.param('{"note":' + "[" * 40 + "]" * 40 + "}", "nested deeper", id="deep"),
        pytest.param('{"note":' + "[" * 100_000, "nested deeper", id="very deep"),
        pytest.param(" " * 300_000, "longer than the limit", id="long"),
        pytest.param('{"gain": "' + "x" * 9999 + '"}', "x... is not of type", id="wordy"),
    ],
)
def test_an_error_names_the_field(text, error):
    with pytest.raises(ValueError, match=re.escape(error)):
        validate(read_document(text), SCHEMA)


def test_json_as_clients_send_it():
    assert read_document("") == read_document(" {}\r\n") == {}
    as_utf8 = '\ufeff{"note": "µ"}'.encode().decode("latin-1")
    assert read_document(as_utf8) == read_document('{"note": "µ"}') == {"note": "µ"}


@pytest.mark.parametrize(
    ("parse", "line", "error"),
    [
        (parse_field, 'a = {"type": "numbr"}', "a: type: 'numbr' is not valid"),
        (parse_field, 'a = {"items": {"maximun": 1}}', "did you mean maximum?"),
        (parse_field, 'a = {"not": {"$ref": "other.json"}}', "$ref is not supported"),
        (parse_field, 'a = {"anyOf": [{"minimun": 1}]}', "did you mean minimum?"),
        (parse_field, "a b", "is not of the form"),
        (parse_line, "Configur call a/b/c Go", '"Configur" is not one of'),
        (parse_line, "Scan write a/b/c gain", "is not of the form"),
        (parse_line, "Scan call a/b/c 'Go", "is not of the form"),
        (parse_line, "Scan call a/b Go", "is not a device name"),
    ],
)
def test_a_bad_declaration_is_refused(parse, line, error):
    with pytest.raises(ValueError, match=re.escape(error)):
        parse(line)


def test_fields_fill_the_actions():
    lines = [
        "configure: WRITE a/b/* gain {rx.gains.1}",
        """Configure call A/B/1 Set 'to {name}' {rx.gains} '{"a": 1}'""",
        "Configure call a/b/1 Skipped {absent}",
        "Scan call a/b/1 Go",
    ]
    actions = list(map(parse_line, lines))
    fields = {"rx": {"gains": [1, 2.5]}, "name": "x' {rx}"}
    steps = plan(actions, "Configure", fields, ["a/b/1", "a/b/2", "a/c/1"])
    assert [(step.device, step.action.name, step.words) for step in steps] == [
        ("a/b/1", "gain", [2.5]),
        ("a/b/2", "gain", [2.5]),
        ("a/b/1", "Set", ["to x' {rx}", [1, 2.5], '{"a": 1}']),
    ]
    with pytest.raises(ElementError, match=r"name: no assigned device.*; rx\.gains: no assigned"):
        plan(actions, "Configure", fields, ["a/b/2"])


def test_a_field_is_not_dropped_for_the_want_of_another():
    lines = ["Configure call a/b/1 Tune {centre} {width}", "Configure call a/b/1 Tag {id} {note}"]
    actions = list(map(parse_line, lines))
    assert plan(actions, "Configure", {"id": 1}, ["a/b/1"]) == []
    with pytest.raises(ElementError, match=r"^centre: it needs width too$"):
        plan(actions, "Configure", {"centre": 1}, ["a/b/1"])
    actions.append(parse_line("Configure write a/b/1 centre {centre}"))
    assert len(plan(actions, "Configure", {"centre": 1}, ["a/b/1"])) == 1


def test_a_device_is_changed_if_its_steps_differ_or_use_a_named_field():
    actions = [*map(parse_line, ["Configure write */1 gain {gain}", "Configure call * Apply"])]
    old, new = (plan(actions, "Configure", {"gain": n}, ["a/b/1", "a/b/2"]) for n in (1, 2))
    assert changed(old, new, {}) == changed(new, new, {"gain": 2}) == {"a/b/1"}
    assert changed(new, new, {"id": 2}) == set()


def test_json_that_would_fill_the_memory_with_lists_is_refused():
    with pytest.raises(ValueError, match="limit of 2,000,000 opening brackets"):
        read_document('{"a": [' + "[{}]," * 1_000_000 + "0]}", limit=2**25)
