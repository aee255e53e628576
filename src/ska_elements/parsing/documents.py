"""Commands' JSON arguments: reading them, and checking them against a schema."""

import contextlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ska_elements.parsing.text import suggestion

MAX_CHARACTERS = 256 * 1024
MAX_DEPTH = 32
MAX_BRACKETS = 2_000_000
"""A list or an object takes up to a hundred times as much memory as its text."""
DIALECT = "https://json-schema.org/draft/2020-12/schema"
_SHOWN = 200
_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_DEPTH} levels"
_DECLARATION = re.compile(r"([A-Za-z_][\w-]{0,99})\s*(?:=(.*))?", re.ASCII | re.DOTALL)

Document = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Field:
    """One line of ConfigureFields or ScanFields."""

    name: str
    schema: Document


def parse_field(text: str) -> Field:
    """Read `name = SCHEMA`, or a bare name, which takes any value."""
    from jsonschema import Draft202012Validator, SchemaError

    if not (match := _DECLARATION.fullmatch(text)):
        raise ValueError(f'"{text}" is not of the form name = {{"type": "number"}}')
    try:
        schema = read_document(match[2] or "")
        Draft202012Validator.check_schema(schema)
        if re.search(r'"\$(ref|dynamicRef)":', json.dumps(schema)):
            raise ValueError("$ref is not supported; write the schema out")
        # JSON Schema ignores what it does not know, so a misspelt limit would be no limit.
        _check_keywords(schema, {*Draft202012Validator.VALIDATORS, *_OTHER_KEYWORDS})
    except SchemaError as error:
        raise ValueError(f"{match[1]}: {_path(error.path)}: {error.message}") from None
    except ValueError as error:
        raise ValueError(f"{match[1]}: {error}") from None
    return Field(match[1], schema)


_OTHER_KEYWORDS = (
    *("title", "description", "default", "examples", "deprecated", "readOnly", "writeOnly"),
    *("then", "else", "minContains", "maxContains"),
)


def _check_keywords(schema: Any, known: set[str]) -> None:
    from referencing.jsonschema import DRAFT202012

    if isinstance(schema, dict):
        for key in schema.keys() - known:
            if not key.startswith(("x-", "$")):
                raise ValueError(f'"{key}" is not a JSON Schema keyword{suggestion(key, known)}')
        for inner in DRAFT202012.subresources_of(schema):
            _check_keywords(inner, known)


def closed_object(properties: Mapping[str, Any]) -> Document:
    """The schema of an object that has no other fields than these."""
    return {"type": "object", "properties": dict(properties), "additionalProperties": False}


def check_brackets(text: str) -> None:
    """Refuse JSON that has too many lists and objects, before any is made."""
    if len(text) > MAX_BRACKETS and text.count("[") + text.count("{") > MAX_BRACKETS:
        raise ValueError(f"the JSON is over the limit of {MAX_BRACKETS:,} opening brackets")


def read_document(text: str, limit: int = MAX_CHARACTERS) -> Document:
    """Read a JSON object, or raise ValueError. Blank text is the empty object."""
    if len(text) > limit:
        raise ValueError(f"the JSON is longer than the limit of {limit:,} characters")
    check_brackets(text)
    # Tango hands over bytes as Latin-1, and clients other than PyTango send UTF-8.
    with contextlib.suppress(UnicodeError):
        text = text.encode("latin-1").decode()
    try:
        bare = text.removeprefix("\ufeff").rstrip("\x1a \t\r\n")
        document = json.loads(bare or "{}", object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"not JSON at {place}: {error.msg}") from None
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    if not isinstance(document, dict):
        raise ValueError('the JSON must be an object: {"field": value}')
    _check_values(document, ())
    return document


def validate(document: Document, schema: Document) -> None:
    """Raise a ValueError that names a field which the schema does not allow."""
    from jsonschema import Draft202012Validator
    from referencing import Registry

    # With a registry of its own, the validator fetches nothing.
    error = next(Draft202012Validator(schema, registry=Registry()).iter_errors(document), None)
    if error is None:
        return
    path, cause = list(error.absolute_path), error.message
    given: Any = error.instance
    rules: Any = error.schema
    if error.validator == "additionalProperties" and "patternProperties" not in rules:
        known = list(rules.get("properties", ()))
        path.append(extra := next(key for key in given if key not in known))
        hint = suggestion(extra, known) or f"; the fields are {', '.join(known) or 'none'}"
        cause = f"there is no such field{hint}"
    elif error.validator == "required":
        path.append(next(key for key in rules["required"] if key not in given))
        cause = "it is required"
    elif len(shown := repr(given)) > _SHOWN:
        cause = cause.replace(shown, f"{shown[:_SHOWN]}...")
    raise ValueError(f"{_path(path)}: {cause}")


def patched(document: Any, patch: Any) -> Any:
    """Apply a JSON merge patch (RFC 7396): objects merge, and null removes a field."""
    if not isinstance(patch, dict):
        return patch
    result = dict(document) if isinstance(document, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = patched(result.get(key), value)
    return result


def _path(keys: Iterable[str | int]) -> str:
    parts = (f"[{key}]" if isinstance(key, int) else f".{key[:_SHOWN]}" for key in keys)
    return "".join(parts).removeprefix(".") or "the object"


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    fields: Document = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"{key[:_SHOWN]}: the field is given twice")
        fields[key] = value
    return fields


def _check_values(value: Document | list[Any], path: tuple[str | int, ...]) -> None:
    if len(path) >= MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, float):
            if not math.isfinite(item):
                raise ValueError(f"{_path([*path, key])}: it is not a finite number")
        elif isinstance(item, dict | list):
            _check_values(item, (*path, key))
