"""YAML forbids indenting with tabs. We allow it where their width cannot change the meaning."""

import re
from pathlib import Path

from ska_elements.parsing.text import FileError

_WIDTHS = (2, 4, 8)
_INDENT = re.compile(r"^[ \t]+", re.MULTILINE)
_ALIGNED_WITH_SPACES = re.compile(r"^\t*(-[ ])? +[^#\n ]", re.MULTILINE)
_LINE = re.compile(
    r"""(?P<indent>[ \t]*)(?P<dashes>(?:-(?:[ ]+|$))*)
    (?P<key>(?:"[^"]*"|'[^']*'|[^\s"'#\[{][^#]*?):(?:[ \t]+|$))?
    (?:[&!]\S*[ \t]*)*(?P<value>(?!---|\.\.\.|%)[^#].*)?""",
    re.VERBOSE,
)
_REST_OF_QUOTE = {'"': re.compile(r'(?:[^"\\]|\\.)*+"'), "'": re.compile(r"(?:[^']|'')*+'")}


def without_tabs(text: str, path: Path | str) -> str:
    """Indent with spaces, or raise FileError at the first line whose place is in doubt.

    Among spaces, a tab has whichever of the usual widths makes the lines fit together.
    """
    width = len("- ")
    if _ALIGNED_WITH_SPACES.search(text):
        lines = [(n, _LINE.match(line)) for n, line in enumerate(text.split("\n"), 1)]
        filled = {n: m for n, m in lines if m and any(m.group("dashes", "key", "value"))}
        outlines = {each: _outline(list(filled.values()), each) for each in _WIDTHS}
        # If none fits throughout, the one that gets furthest leaves the parser the real mistake.
        width = max(_WIDTHS, key=lambda each: len(outlines[each]))
        fitting = [outline for outline in outlines.values() if len(outline) == len(filled)]
        for number, places in zip(filled, zip(*fitting, strict=True), strict=False):
            if len(set(places)) > 1:
                cause = "the meaning depends on the width of a tab; indent with spaces"
                raise FileError(path, number, cause)
    return _INDENT.sub(lambda indent: indent[0].expandtabs(width), text)


def _outline(lines: list[re.Match[str]], width: int) -> list[int]:
    """Give each line's level, up to one that fits none. More of a value has a level below 0."""
    levels: list[int] = []
    columns: list[float] = [-1]
    value, quote, brackets, margin = "", "", 0, 0
    for line in lines:
        indent, dashes = len(line["indent"].expandtabs(width)), line["dashes"]
        # A list may stand in the same column as its key, and is inside it even so.
        own = [indent + at + 0.5 for at, mark in enumerate(dashes) if mark == "-"]
        own += [indent + len(dashes)] if line["key"] else []
        is_deeper = indent > columns[-1]
        if quote:
            quote = _still_open(quote, line[0])
            levels.append(-1)
        elif brackets > 0:
            brackets += _opened(line[0])
            levels.append(-1)
        elif is_deeper and value.startswith(("|", ">")):
            if indent < (margin := margin or indent):
                break
            levels.append(margin - indent - 1)
        elif is_deeper and value:
            if line["key"] or value[0] in "'\"[{":
                break
            levels.append(-1)
        else:
            if own and own[0] in columns:
                del columns[columns.index(own[0]) :]
            elif value or (own[0] if own else indent) <= columns[-1]:
                break
            levels.append(len(columns))
            columns += own
            value, margin = line["value"] or "", 0
            quote = _still_open(value[0], value[1:]) if value[:1] in _REST_OF_QUOTE else ""
            brackets = _opened(value) if value.startswith(("[", "{")) else 0
    return levels


def _opened(text: str) -> int:
    return sum(map(text.count, "[{")) - sum(map(text.count, "]}"))


def _still_open(quote: str, text: str) -> str:
    return "" if _REST_OF_QUOTE[quote].match(text) else quote
