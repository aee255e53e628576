"""The arguments of commands."""

import json

from benchmarks.limits.trials import Growth, WorstInput, numbered
from ska_elements.logs import consumer
from ska_elements.parsing.documents import (
    MAX_BRACKETS,
    read_document,
    validate,
)
from ska_elements.telmodel import groups, items

_SCHEMA = {"additionalProperties": {"type": "number"}}
_RECORD = ["1700000000000", "INFO", "a/b/c", "text", "", ""]


def _validated(text):
    validate(document := read_document(text), _SCHEMA)
    return len(document)


def _item(size):
    return f"name=x;type=float64;shape={size}"


def _update(size):
    model = groups.make_groups([items.parse_stored(_item(size))], [])
    return model, json.dumps({"group": "x", "values": {"x": [1.5] * size}})


def _updated(given):
    return len(groups.read_update(*given, now=0)[1].values["x"])


def _filled(element, count):
    return _update(1)[0], '{"group": "x", "values": {"x": [' + f"{element}," * count + "0]}}"


TRIALS = [
    WorstInput(
        "model update, all objects",
        MAX_BRACKETS - 10,
        lambda n: _filled('{"a":1.5}', n),
        _updated,
        "x",
    ),
    Growth(
        "JSON argument, fields", 500, lambda n: "{" + numbered('"k@":1', n, ",") + "}", _validated
    ),
    Growth("Log, records", 200, lambda n: _RECORD * n, lambda f: len(consumer.from_fields(f))),
    Growth("model update, elements", 5000, _update, _updated),
]
