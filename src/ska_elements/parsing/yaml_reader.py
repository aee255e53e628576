"""Reads YAML and JSON into a `tree`, within limits, and doubts what YAML may have cut short."""

import re
from pathlib import Path
from typing import Any

import yaml

from ska_elements.parsing.comments import may_have_cut
from ska_elements.parsing.tabs import without_tabs
from ska_elements.parsing.text import FileError, read_text
from ska_elements.parsing.tree import Fields, Items, Node, Text

MAX_DEPTH = 32
MAX_NODES = 500_000
"""Keys and values, counting an alias as everything that it stands for."""
MAX_CHARACTERS = 32 * 2**20
"""Their text, counted likewise."""

_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_BASE_LOADER: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# Where text copied from a web page has no-break spaces: the indent, and after a dash or a key.
_LAYOUT = re.compile(r"^[ \t\xa0-]*(?:[\w./-]+:[ \xa0]+)?", re.MULTILINE)
_ESCAPE = re.compile(r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_LINE_END = re.compile(r"\r\n|[\n\r\x85\u2028\u2029]")
_COLON = re.compile(r"[ \t]*:")
_ANCHOR = re.compile(r"(?:!\S* +)?&(\S{1,40})")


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
        root, doubts = _Builder(text, path).build()
    except FileError:
        if not re.search(r"^ *\t", text, re.MULTILINE):
            raise
        root, doubts = _Builder(without_tabs(text, path), path).build()
    if mistakes is not None:
        mistakes.extend(doubts)
    elif doubts:
        raise doubts[0]
    return root


def _join_surrogates(escape: str) -> str:
    """JSON escapes a character beyond U+FFFF as a pair, which YAML refuses."""
    if escape == "\\\\":
        return escape
    return bytes.fromhex(escape[2:6] + escape[8:]).decode("utf-16-be")


class _Loader(_BASE_LOADER, yaml.composer.Composer):  # type: ignore[misc]  # chosen at run time
    """The base loader, but it stops at our limits, and lets an anchor's name be given again."""

    check_node: Any = yaml.composer.Composer.check_node
    get_node: Any = yaml.composer.Composer.get_node

    def __init__(self, text: str) -> None:
        _BASE_LOADER.__init__(self, text)
        self.anchors: dict[str, yaml.Node] = {}
        self._nodes = self._depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        self._nodes += 1
        problem = _excess(self._depth, self._nodes, 0)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                problem = f"*{event.anchor} is no earlier anchor; quote text that starts with *"
        else:
            self.anchors.pop(event.anchor, None)
            if event.tag not in (None, "tag:yaml.org,2002:str"):
                problem = f"the tag {event.tag} is not supported; quote text that starts with !"
        if problem:
            raise yaml.composer.ComposerError(None, None, problem, event.start_mark)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node


def _excess(depth: int, nodes: int, characters: int) -> str:
    if nodes > MAX_NODES or characters > MAX_CHARACTERS:
        limit = f"{MAX_NODES:,} keys and values or {MAX_CHARACTERS:,} characters"
        return f"over the limit of {limit}, with aliases expanded"
    return _TOO_DEEP if depth > MAX_DEPTH else ""


class _Builder:
    """Makes our tree of PyYAML's, and notes where YAML may have read less than was meant."""

    def __init__(self, text: str, path: Path | str) -> None:
        self._text, self._path = text, path
        self._lines = [*_LINE_END.split(text), ""]
        self._doubts: dict[tuple[int, str], None] = {}
        self._anchored: dict[yaml.Node, str | None] = {}
        """Each scalar's anchor, or None once an alias has used it."""
        self._nodes = self._characters = 0

    def build(self) -> tuple[Node, list[FileError]]:
        try:
            documents = [self._node(each, "", 0) for each in yaml.compose_all(self._text, _Loader)]
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            line = self._text.count("\n", 0, self._text.find(chr(error.character))) + 1
            raise FileError(self._path, line, "holds a control character") from None
        roots = [each for each in documents if not (isinstance(each, Text) and each.is_null)]
        if len(roots) > 1:
            raise FileError(self._path, roots[1].line, "a second document starts here; remove ---")
        # In `message: &more than one` YAML finds an anchor, and the text "than one".
        for node, name in self._anchored.items():
            if name:
                self._doubt(
                    node.start_mark,
                    f'YAML takes "&{name}" for an anchor, which no alias uses; quote the whole'
                    " value if that is part of it, or else remove it",
                )
        doubts = [FileError(self._path, line, cause) for line, cause in self._doubts]
        return roots[0] if roots else Text("", 1), doubts

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> FileError:
        cause, line = f"{error.problem}", error.problem_mark.line + 1 if error.problem_mark else 0
        if isinstance(error, yaml.composer.ComposerError):
            return FileError(self._path, line, cause)
        if "nesting depth" in cause:  # libyaml reads ahead, and can meet a limit of its own first.
            return FileError(self._path, line, _TOO_DEEP)
        # The parser trips over a line of Markdown or JavaScript only a little later.
        for number in range(max(line - 2, 1), min(line, len(self._lines)) + 1):
            if found := re.match(r"[ \t]*(```|//|/\*)", self._lines[number - 1]):
                cause = f"{found[1]} is neither YAML nor JSON; remove it, or start a comment with #"
                return FileError(self._path, number, cause)
        if error.context and error.context_mark:
            cause += f" {error.context} that starts on line {error.context_mark.line + 1}"
        hint = "check the indentation, and quote text that holds ': ' or starts with a symbol"
        return FileError(self._path, line, f"{cause}; {hint}")

    def _node(self, node: yaml.Node, key: str, depth: int) -> Node:
        line = node.start_mark.line + 1
        self._nodes += 1
        self._characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        if excess := _excess(depth, self._nodes, self._characters):
            raise FileError(self._path, line, excess)
        if isinstance(node, yaml.SequenceNode):
            return Items(tuple(self._node(item, key, depth + 1) for item in node.value), line)
        if isinstance(node, yaml.MappingNode):
            return self._fields(node, depth + 1)
        assert isinstance(node, yaml.ScalarNode)
        start = node.start_mark
        if anchor := _ANCHOR.match(self._line(start), start.column):
            self._anchored[node] = None if node in self._anchored else anchor[1]
        end = node.end_mark
        if not node.style and may_have_cut(key, node.value, self._line(end), end.column):
            self._doubt(
                end,
                f'YAML takes "{self._line(end)[end.column + 1 :][:40]}" for a comment; quote the'
                " whole value if that is part of it, or else put two spaces before the #",
            )
        return Text(node.value, line, node.style or "")

    def _fields(self, mapping: yaml.MappingNode, depth: int) -> Fields:
        pairs: dict[str, tuple[Text, Node]] = {}
        merged: list[Node] = []
        for left, right in mapping.value:
            if not isinstance(key := self._node(left, "", depth), Text):
                raise FileError(self._path, key.line, "a key must be plain text")
            value, end = self._node(right, key.text, depth), left.end_mark
            # In `{limit: 5,5}` YAML finds a limit of 5, and a key without a value.
            is_bare = mapping.flow_style and not key.style and left not in self._anchored
            if is_bare and not _COLON.match(self._line(end), end.column):
                advice = "put a space after a colon, and quote text that holds a comma"
                self._doubt(end, f'"{key.text[:40]}" is not "name: value"; {advice}')
            if key.text == "<<" and not key.style:
                merged += value.items if isinstance(value, Items) else [value]
            elif key.text in pairs:
                first = pairs[key.text][0].line
                self._doubt(end, f'duplicate "{key.text}"; it is already on line {first}')
            else:
                pairs[key.text] = key, value
        for source in merged:
            if not isinstance(source, Fields):
                raise FileError(self._path, source.line, "<< merges only mappings")
            for key, value in source.pairs:
                pairs.setdefault(key.text, (key, value))
        return Fields(tuple(pairs.values()), mapping.start_mark.line + 1)

    def _line(self, mark: Any) -> str:
        return self._lines[min(int(mark.line), len(self._lines) - 1)]

    def _doubt(self, mark: Any, cause: str) -> None:
        self._doubts[mark.line + 1, cause] = None
