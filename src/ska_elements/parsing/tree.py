"""YAML and JSON as a tree that knows its line numbers.

Every scalar stays the text that was typed, so `ON`, `NO`, `010` and `1e-6` mean what the
reader of that key says they mean.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ska_elements.parsing.text import FileError, read_text

MAX_DEPTH = 32
MAX_NODES = 500_000
"""Keys and values, counting an alias as everything that it stands for."""
MAX_CHARACTERS = 32 * 2**20
"""Their text, counted likewise."""

_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_INDENT = re.compile(r"^[ \t]+", re.MULTILINE)
# Where text copied from a web page has no-break spaces: the indent, and after a dash or a key.
_LAYOUT = re.compile(r"^[ \t\xa0-]*(?:[\w./-]+:[ \xa0]+)?", re.MULTILINE)
_ESCAPE = re.compile(r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_LINE_END = re.compile(r"\r\n|[\n\r\x85\u2028\u2029]")
_COLON = re.compile(r"[ \t]*:")
# Comments that may be the rest of a value, as in "Pump #2", "see ticket #A7" and "the pump # 2".
_AFTER_A_WORD = re.compile(r" #\d")
_AFTER_A_PHRASE = re.compile(r" #[^\s#]|(?<=[^\W\d]) # \d| #.*;\w+=")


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


def read_tree(path: Path, mistakes: list[FileError] | None = None) -> Node:
    """Read a YAML or JSON file, or raise FileError. See `parse_tree`."""
    return parse_tree(read_text(path), path, mistakes)


def parse_tree(text: str, path: Path | str, mistakes: list[FileError] | None = None) -> Node:
    """Parse one YAML or JSON document, or raise FileError.

    A repeated key raises too, and so does a value that a `#`, a comma or a leading `&` may have
    cut short, unless there is a list of `mistakes` to add them to. Then the first key is kept, and
    the short value.
    """
    text = _LAYOUT.sub(lambda layout: layout[0].replace("\xa0", " "), text)
    if text.lstrip().startswith(("{", "[")):
        text = _ESCAPE.sub(lambda escape: _join_surrogates(escape[0]), text)
    try:
        root, doubts = _Builder(path).build(text)
    except FileError:
        tab = re.search(r"^ *\t", text, re.MULTILINE)
        if not tab:
            raise
        root, doubts = _build_with_tabs(text, path, text.count("\n", 0, tab.start()) + 1)
    if mistakes is not None:
        mistakes.extend(doubts)
    elif doubts:
        raise doubts[0]
    return root


def plain(node: Node) -> Any:
    """Drop the line numbers, leaving dictionaries, lists and strings."""
    if isinstance(node, Fields):
        return {key.text: plain(value) for key, value in node.pairs}
    return [plain(item) for item in node.items] if isinstance(node, Items) else node.text


def _join_surrogates(escape: str) -> str:
    """JSON escapes a character beyond U+FFFF as a pair, which YAML refuses."""
    if escape == "\\\\":
        return escape
    return bytes.fromhex(escape[2:6] + escape[8:]).decode("utf-16-be")


def _build_with_tabs(text: str, path: Path | str, line: int) -> tuple[Node, list[FileError]]:
    """YAML forbids indenting with tabs. Allow it where their width cannot change the meaning."""

    def build(width: int) -> tuple[Node, list[FileError]]:
        return _Builder(path).build(_INDENT.sub(lambda indent: indent[0].expandtabs(width), text))

    results = []
    for width in (2, 4, 8):
        with contextlib.suppress(FileError):
            results.append(build(width))
    if not results:
        return build(4)
    if any(plain(root) != plain(results[0][0]) for root, _ in results):
        raise FileError(path, line, "the meaning depends on the width of a tab; indent with spaces")
    return results[0]


@dataclass
class _Builder:
    path: Path | str
    doubts: list[FileError] = field(default_factory=list)
    anchors: dict[str, tuple[Node, int, int, int]] = field(default_factory=dict)
    """Each anchored node with its count of nodes, count of characters and height."""
    unused: dict[int, tuple[str, int]] = field(default_factory=dict)
    """The name and line of each scalar's anchor that no alias has used, by the scalar's number."""
    numbers: dict[str, int] = field(default_factory=dict)
    """The number of the node that each anchor stands for now, since a name can be given again."""
    lines: list[str] = field(default_factory=list)
    nodes: int = 0
    characters: int = 0
    deepest: int = 0

    def build(self, text: str) -> tuple[Node, list[FileError]]:
        events = yaml.parse(text, _LOADER)
        self.lines = _LINE_END.split(text)
        roots: list[Node] = []
        try:
            for event in events:
                if isinstance(event, yaml.NodeEvent):
                    root = self._node(event, events, 0)
                    if not (isinstance(root, Text) and root.is_null):
                        roots.append(root)
        except yaml.MarkedYAMLError as error:
            raise self._foreign_line(text, error) or self._syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, text.find(chr(error.character))) + 1
            raise FileError(self.path, line, "holds a control character") from None
        if len(roots) > 1:
            raise FileError(self.path, roots[1].line, "a second document starts here; remove ---")
        self._check_anchors()
        return roots[0] if roots else Text("", 1), self.doubts

    def _foreign_line(self, text: str, error: yaml.MarkedYAMLError) -> FileError | None:
        """Blame a line from Markdown or JavaScript, which the parser trips over only later."""
        found = re.search(r"^[ \t]*(```|//|/\*)", text, re.MULTILINE)
        if not found or not error.problem_mark:
            return None
        line = text.count("\n", 0, found.start()) + 1
        cause = f"{found[1]} is neither YAML nor JSON; remove it, or start a comment with #"
        is_near = 0 <= error.problem_mark.line + 1 - line < 3
        return FileError(self.path, line, cause) if is_near else None

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> FileError:
        cause = f"{error.problem}"
        if error.context and error.context_mark:
            cause += f" {error.context} that starts on line {error.context_mark.line + 1}"
        line = error.problem_mark.line + 1 if error.problem_mark else None
        if "nesting depth" in cause:  # libyaml reads ahead, and can meet a limit of its own first.
            return FileError(self.path, line, _TOO_DEEP)
        hint = "check the indentation, and quote text that holds ': ' or starts with a symbol"
        return FileError(self.path, line, f"{cause}; {hint}")

    def _node(self, event: Any, events: Iterator[Any], depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                cause = f"*{event.anchor} is no earlier anchor; quote text that starts with *"
                raise FileError(self.path, line, cause)
            node, nodes, characters, height = self.anchors[event.anchor]
            self.unused.pop(self.numbers[event.anchor], None)
            self._count(line, nodes, characters, depth + height)
            return node
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            cause = f"the tag {event.tag} is not supported; quote text that starts with !"
            raise FileError(self.path, line, cause)
        nodes, characters, deepest = self.nodes, self.characters, self.deepest
        self.deepest = depth
        self._count(line, 1, len(getattr(event, "value", "")), depth)
        if isinstance(event, yaml.ScalarEvent):
            node = Text(event.value, line, event.style or "")
            if not node.style and event.end_mark and event.end_mark.line < len(self.lines):
                self._check_comment(node.text, event.end_mark)
        else:
            children: list[Node] = []
            is_list = isinstance(event, yaml.SequenceStartEvent)
            while not isinstance(child := next(events), yaml.CollectionEndEvent):
                if event.flow_style and not is_list and len(children) % 2 == 0:
                    self._check_key(child)
                children.append(self._node(child, events, depth + 1))
            node = Items(tuple(children), line) if is_list else self._fields(children, line)
        if event.anchor:
            size = (self.nodes - nodes, self.characters - characters, self.deepest - depth)
            self.anchors[event.anchor] = (node, *size)
            self.numbers[event.anchor] = nodes
            if isinstance(node, Text):
                self.unused[nodes] = event.anchor, line
        self.deepest = max(self.deepest, deepest)
        return node

    def _check_anchors(self) -> None:
        """In `message: &more than one` YAML finds an anchor, and the text "than one"."""
        for name, line in self.unused.values():
            cause = (
                f'YAML takes "&{name[:40]}" for an anchor, which no alias uses; quote the whole'
                " value if that is part of it, or else remove it"
            )
            self.doubts.append(FileError(self.path, line, cause))

    def _check_comment(self, value: str, end: Any) -> None:
        line = self.lines[end.line]
        doubtful = _AFTER_A_PHRASE if not value or " " in value or "=" in value else _AFTER_A_WORD
        if doubtful.match(line, end.column):
            cause = (
                f'YAML takes "{line[end.column + 1 :][:40]}" for a comment; quote the whole value'
                " if that is part of it, or else put two spaces before the #"
            )
            self.doubts.append(FileError(self.path, end.line + 1, cause))

    def _check_key(self, key: Any) -> None:
        """In `{limit: 5,5}` YAML finds a limit of 5, and a key without a value."""
        end = key.end_mark
        if not isinstance(key, yaml.ScalarEvent) or key.style or end.line >= len(self.lines):
            return
        if not _COLON.match(self.lines[end.line], end.column):
            cause = (
                f'"{key.value[:40]}" is not "name: value"; put a space after a colon, and quote'
                " text that holds a comma"
            )
            self.doubts.append(FileError(self.path, end.line + 1, cause))

    def _count(self, line: int, nodes: int, characters: int, depth: int) -> None:
        self.nodes += nodes
        self.characters += characters
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise FileError(self.path, line, _TOO_DEEP)
        if self.nodes > MAX_NODES or self.characters > MAX_CHARACTERS:
            limit = f"{MAX_NODES:,} keys and values or {MAX_CHARACTERS:,} characters"
            raise FileError(self.path, line, f"over the limit of {limit}, with aliases expanded")

    def _fields(self, children: list[Node], line: int) -> Fields:
        pairs: dict[str, tuple[Text, Node]] = {}
        merged: list[Node] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Text):
                raise FileError(self.path, key.line, "a key must be plain text")
            if key.text == "<<" and not key.style:
                merged += value.items if isinstance(value, Items) else [value]
            elif key.text in pairs:
                cause = f'duplicate "{key.text}"; it is already on line {pairs[key.text][0].line}'
                self.doubts.append(FileError(self.path, key.line, cause))
            else:
                pairs[key.text] = key, value
        for source in merged:
            if not isinstance(source, Fields):
                raise FileError(self.path, source.line, "<< merges only mappings")
            for key, value in source.pairs:
                pairs.setdefault(key.text, (key, value))
        return Fields(tuple(pairs.values()), line)
