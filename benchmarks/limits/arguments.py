"""The arguments of commands."""

import contextlib
import json

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Growth, Refusal, Strain, letters, numbered
from ska_elements.logs import consumer, recent
from ska_elements.model import ElementError
from ska_elements.parsing.documents import (
    MAX_BRACKETS,
    read_document,
    validate,
)
from ska_elements.telmodel import groups, items

_SCHEMA = {"additionalProperties": {"type": "number"}}
_RECORD = ["1700000000000", "INFO", "a/b/c", "text", "", ""]


def _padded(size):
    return '{"text": "'.ljust(size - 2, "x") + '"}'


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


def _text_update(size):
    model = groups.make_groups([items.parse_stored("name=x;type=string")], [])
    return model, json.dumps({"group": "x", "values": {"x": letters(size)}})


def _scheduled(count):
    model, updates = _update(1)[0], []
    for number in range(count):
        text = json.dumps({"group": "x", "values": {"x": [1]}, "activation_time": 1.8e9 + number})
        with contextlib.suppress(ElementError):
            updates = groups.with_update(updates, groups.read_update(model, text, 1.7e9)[1], 1.7e9)
    return len(updates)


TRIALS = [
    Refusal(
        "JSON argument, length",
        limit("model.documents.MAX_CHARACTERS"),
        _padded,
        read_document,
        "longer",
        far=100,
    ),
    Refusal(
        "JSON argument, depth",
        limit("model.documents.MAX_DEPTH"),
        lambda n: '{"a":' * n + "1" + "}" * n,
        read_document,
        "deeper",
        far=1000,
    ),
    Refusal(
        "log query, length", limit("logs.recent._MAX_QUERY"), _padded, recent.parse_query, "longer"
    ),
    Refusal(
        "Log, records",
        limit("logs.consumer.MAX_RECORDS"),
        lambda n: _RECORD * n,
        consumer.from_fields,
        "at most",
    ),
    Refusal(
        "model item, elements",
        limit("telmodel.items.MAX_ELEMENTS"),
        _item,
        items.parse_stored,
        "1,000,000",
    ),
    Refusal(
        "model update, length",
        limit("telmodel.groups.MAX_REQUEST"),
        lambda n: (_update(1)[0], _padded(n)),
        _updated,
        "longer",
        far=4,
    ),
    Refusal(
        "model update, brackets",
        limit("model.documents.MAX_BRACKETS"),
        lambda n: _filled("[[[[]]]]", n // 4),
        _updated,
        "opening brackets",
        far=7,
    ),
    Refusal(
        "model item, text",
        limit("telmodel.items.MAX_TEXT"),
        _text_update,
        _updated,
        "at most 65,536",
        far=100,
    ),
    Cut("model, pending updates", limit("telmodel.groups.MAX_PENDING"), int, _scheduled, far=100),
    Strain(
        "model update, all objects", lambda: _filled('{"a":1.5}', MAX_BRACKETS - 10), _updated, "x"
    ),
    Growth(
        "JSON argument, fields", 500, lambda n: "{" + numbered('"k@":1', n, ",") + "}", _validated
    ),
    Growth("Log, records", 200, lambda n: _RECORD * n, lambda f: len(consumer.from_fields(f))),
    Growth("model update, elements", 5000, _update, _updated),
]
