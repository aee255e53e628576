"""Tells a YAML comment from the rest of some free text, as in `message: Pump #2 is hot`."""

import re

_AFTER_A_WORD = re.compile(r" #\d")
_AFTER_A_PHRASE = re.compile(r" #[^\s#]|(?<=[^\W\d]) # \d")
_MORE_FIELDS = re.compile(r" #.*;\w+=")
_TEXT_KEYS = re.compile(r"(?i).*(message|cause|response|description|label|title|comment)")
_NAME_KEYS = re.compile(
    r"(?i)class|server|alias|facility|.*host|.*mode|tag|priority|groups?|formula|clear|suppress"
    r"|safe_when|type|name|spectrum|unit"
)
# A switch, a number with its unit, or one word that no sentence begins with, such as lab/rx/1.
_NOT_TEXT = re.compile(r"(?i)true|false|yes|no|on|off|[-+.\d]++ ?[a-z]{0,7}|[^\s\d/._]*+[\d/._]\S*")


def may_have_cut(key: str, value: str, line: str, column: int) -> bool:
    """Whether what follows a key's unquoted value, at a column of its line, may belong to it."""
    if not line.startswith(" #", column):
        return False
    is_phrase = not value or " " in value or "=" in value
    if is_phrase and _MORE_FIELDS.match(line, column):
        return True
    if not (_AFTER_A_PHRASE if is_phrase else _AFTER_A_WORD).match(line, column):
        return False
    if last := re.match(r"(?s).*; *(\w+) *=([^;]*)$", value):  # a rule on one line
        key, value = last.groups()
    if _TEXT_KEYS.fullmatch(key):
        return True
    return not (_NAME_KEYS.fullmatch(key) or _NOT_TEXT.fullmatch(value))
