"""Words and JSON values as the types that a Tango command or attribute takes."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import tango
from tango import CmdArgType

from ska_elements.model import Argument, DataType
from ska_elements.parsing import values
from ska_elements.runtime.datatypes import argument_type, attribute_type

_SCALARS = {attribute_type(dtype): dtype for dtype in DataType}
_ARRAYS = {argument_type(Argument(d, array=True)): d for d in DataType if d is not DataType.ENUM}


def to_argument(name: str, kind: Any, words: Sequence[Any]) -> list[Any]:
    """Make a command's argument, as a list of none or one. A ValueError names the command."""
    try:
        if kind == CmdArgType.DevVoid:
            if words:
                raise ValueError("it takes no argument")
            return []
        if kind == CmdArgType.DevString and len(words) != 1:
            return [" ".join(_scalar(word, "string") for word in words)]
        if kind in _SCALARS:
            return [_scalar(_only(words), _SCALARS[kind].value)]
        if kind in _ARRAYS:
            return [[_scalar(word, _ARRAYS[kind].value) for word in _spliced(words)]]
        raise ValueError(f"its type {CmdArgType(kind).name} is not supported")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def to_value(info: Any, words: Sequence[Any]) -> Any:
    """Make a value for the attribute that an AttributeInfoEx describes."""
    dtype = _SCALARS.get(CmdArgType(info.data_type))
    kind, labels = dtype.value if dtype else "unknown", list(info.enum_labels)
    try:
        if info.data_format == tango.AttrDataFormat.SCALAR:
            return _scalar(_only(words), kind, labels)
        if info.data_format == tango.AttrDataFormat.SPECTRUM:
            return [_scalar(word, kind, labels) for word in _spliced(words)]
        rows = _spliced(words)
        return [[_scalar(word, kind, labels) for word in _spliced([row])] for row in rows]
    except ValueError as error:
        raise ValueError(f"{info.name}: {error}") from None


def _only(words: Sequence[Any]) -> Any:
    if len(words) != 1:
        raise ValueError(f"it takes one value, not {len(words)}")
    return words[0]


def _spliced(words: Sequence[Any]) -> list[Any]:
    return [item for word in words for item in (word if isinstance(word, list) else [word])]


def _scalar(word: Any, kind: str, labels: Sequence[str] = ()) -> Any:
    if isinstance(word, float) and word.is_integer() and kind[0] in "iue":
        word = int(word)
    text = word if isinstance(word, str) else json.dumps(word)
    if kind == "string":
        if "\0" in text or max(text, default="") > "\xff":
            raise ValueError(f"{text[:100]!a} has characters that Tango cannot carry")
        return text
    if kind == "bool":
        return values.boolean(text)
    if kind == "enum":
        if text.lower() in (lowered := [label.lower() for label in labels]):
            return lowered.index(text.lower())
        if not text.isdigit():
            raise ValueError(f'"{text}" is not one of {", ".join(labels)}')
        return values.integer(0, len(labels) - 1)(text)
    if kind.startswith("float"):
        most = float(np.finfo(kind).max)
        return values.number(-most, most)(text)
    if "int" in kind:
        return values.integer(int(np.iinfo(kind).min), int(np.iinfo(kind).max))(text)
    raise ValueError("its type is not supported")
