"""The mistakes found in a facility file, collected so that all are reported at once."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ska_elements.facility.redaction import redacted_about
from ska_elements.parsing.templates import Source
from ska_elements.parsing.text import FileError, suggestion
from ska_elements.parsing.tree import Fields, Node, Text

MAX_ERRORS = 200
_KEPT_AT_EACH_END = 1000


@dataclass(frozen=True, slots=True)
class Finding:
    path: Path
    line: int | None
    text: str
    is_error: bool

    def __str__(self) -> str:
        place = f"{self.path}:{self.line}" if self.line else str(self.path)
        text = self.text
        if len(text) > 2 * _KEPT_AT_EACH_END:
            text = f"{text[:_KEPT_AT_EACH_END]} ... {text[-_KEPT_AT_EACH_END:]}"
        return f"{place}: {'' if self.is_error else 'warning: '}{text}"


class Findings:
    """One file's errors and warnings, with ways to read its tree that add to them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.source = Source()
        """What was read. Lines are counted in its text until the findings are listed."""
        self.errors = 0
        # An alias or a class property brings the same line before the checks many times.
        self._found: dict[Finding, None] = {}

    def __iter__(self) -> Iterator[Finding]:
        source = self.source
        placed: dict[Finding, None] = {}
        lines: dict[int | None, str] = dict(enumerate(source.text.split("\n"), 1))
        for found in self._found:
            text = source.cause(redacted_about(lines.get(found.line, ""), found.text))
            placed[replace(found, line=found.line and source.line(found.line), text=text)] = None
        return iter(sorted(placed, key=lambda found: found.line or float("inf")))

    def error(self, line: int | None, text: str) -> None:
        """Add an error. Raise FileError when there are too many to be worth going on."""
        finding = Finding(self.path, line, text, is_error=True)
        self.errors += finding not in self._found
        self._found[finding] = None
        if self.errors == MAX_ERRORS:
            raise FileError(self.path, None, f"checking stopped at {MAX_ERRORS} errors")

    def warn(self, line: int | None, text: str) -> None:
        self._found[Finding(self.path, line, text, is_error=False)] = None

    def pairs(self, node: Node | None, what: str) -> list[tuple[Text, Node]]:
        """Read a mapping whose keys are Tango names, and so the same in any letter case."""
        if node is None or (isinstance(node, Text) and node.is_null):
            return []
        if not isinstance(node, Fields):
            self.error(node.line, f'{what} must be a mapping of "name: value" lines')
            return []
        pairs: dict[str, tuple[Text, Node]] = {}
        for key, value in node.pairs:
            first, _ = pairs.setdefault(key.text.lower(), (key, value))
            if first is not key:
                self.duplicate(key, first)
        return list(pairs.values())

    def keys(self, node: Node | None, what: str, known: Collection[str]) -> dict[str, Node]:
        """Read a mapping with fixed keys, in any letter case. Keys of the user's own start `x-`."""
        spellings = {key.lower(): key for key in known}
        found = {}
        for key, value in self.pairs(node, what):
            if key.text.lower() in spellings:
                found[spellings[key.text.lower()]] = value
            elif not key.text.lower().startswith("x-"):
                hint = suggestion(key.text, known) or f"; the keys are {', '.join(known)}"
                self.error(key.line, f'unknown key "{key.text}" in {what}{hint}')
        return found

    def text(self, node: Node | None, what: str) -> Text | None:
        """Read a single value."""
        if node is None:
            return None
        if not isinstance(node, Text) or not node.text.strip():
            self.error(node.line, f"{what} takes one value")
            return None
        return Text(node.text.strip(), node.line)

    def duplicate(self, name: Text, first: Text) -> None:
        self.error(name.line, f'duplicate "{name.text}"; it is already on line {first.line}')
