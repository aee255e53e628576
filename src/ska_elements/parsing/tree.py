"""YAML and JSON as a tree that knows its line numbers.

Every scalar stays the text that was typed, so `ON`, `NO`, `010` and `1e-6` mean what the
reader of that key says they mean.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Text:
    """A scalar. A key with nothing after it has the empty text."""

    text: str
    line: int
    style: str = ""
    """How it was written: a quotation mark, `|`, `>`, or nothing."""

    @property
    def is_null(self) -> bool:
        return not self.style and self.text in ("", "~", "null", "Null", "NULL")

    def lines(self) -> list["Text"]:
        """Split into the lines that are not blank. Those of a `|` block know their place."""
        return [
            Text(text.strip(), self.line + (number if self.style == "|" else 0), self.style)
            for number, text in enumerate(self.text.split("\n"), 1)
            if text.strip()
        ]


@dataclass(frozen=True, slots=True)
class Items:
    """A list."""

    items: tuple["Node", ...]
    line: int


@dataclass(frozen=True, slots=True)
class Fields:
    """A mapping, in the file's order."""

    pairs: tuple[tuple[Text, "Node"], ...]
    line: int

    def get(self, key: str) -> "Node | None":
        """Find a key's value, ignoring case."""
        return next((node for name, node in self.pairs if name.text.lower() == key.lower()), None)


Node = Text | Items | Fields


def plain(node: Node) -> Any:
    """Drop the line numbers, leaving dictionaries, lists and strings."""
    if isinstance(node, Fields):
        return {key.text: plain(value) for key, value in node.pairs}
    return [plain(item) for item in node.items] if isinstance(node, Items) else node.text
