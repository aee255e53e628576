"""`{field}` and `{field.inner.0}`, which stand for parts of a command's JSON argument."""

import json
import re
from collections.abc import Mapping
from typing import Any

Fields = Mapping[str, Any]
FIELD = re.compile(r"\{([A-Za-z_][\w-]*(?:\.[\w-]+)*)\}", re.ASCII)


def is_given(path: str, fields: Fields) -> bool:
    try:
        look_up(path, fields)
    except LookupError:
        return False
    return True


def fill(word: str, fields: Fields) -> Any:
    """Put values into a word. A word that is only a field gives the value with its type."""
    if whole := FIELD.fullmatch(word):
        return look_up(whole[1], fields)

    def text(match: re.Match[str]) -> str:
        value = look_up(match[1], fields)
        return value if isinstance(value, str) else json.dumps(value)

    return FIELD.sub(text, word)


def look_up(path: str, value: Any) -> Any:
    """Find a field's value, or raise LookupError."""
    for key in path.split("."):
        if isinstance(value, list) and key.isdigit():
            value = value[int(key)]
        elif isinstance(value, Mapping):
            value = value[key]
        else:
            raise KeyError(path)
    return value
