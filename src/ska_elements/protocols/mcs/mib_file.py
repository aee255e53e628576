"""The MibFile property's file: our YAML, or an init file that the YAML can also include."""

import contextlib
import dataclasses
import re
import sys
from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ska_elements.model import DataType
from ska_elements.model.limits import Limits
from ska_elements.parsing import values
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import FileError, first_line, is_file, read_text, suggestion
from ska_elements.parsing.tree import Fields, Items, Node, Text
from ska_elements.parsing.yaml_reader import parse_tree
from ska_elements.protocols.mcs.codec import MAX_VALUE
from ska_elements.protocols.mcs.datatypes import wire_type
from ska_elements.protocols.mcs.families import gather
from ska_elements.protocols.mcs.mib import (
    MAX_ENTRIES,
    RESERVED,
    Entry,
    Mib,
    label,
)
from ska_elements.protocols.mcs.mib_init import parse_mib_init

VERSION = "1"
MAX_INCLUDES = 4
MAX_PATTERNS = 200
MAX_NAMED = 10 * MAX_ENTRIES
"""How many labels the keys of a file's entries stand for, added up."""

_number = values.number(-sys.float_info.max, sys.float_info.max)


def _fraction(text: str) -> Fraction:
    """Read a number, or a ratio such as a converter's 5/4096."""
    above, slash, below = (part.strip() for part in text.partition("/"))
    if (divisor := _number(below) if slash else 1) == 0:
        raise ValueError(f'"{text}" divides by zero')
    return Fraction(str(_number(above))) / Fraction(str(divisor))


_LIMITS = tuple(field.name for field in dataclasses.fields(Limits))
_OPTIONS: dict[str, Callable[[str], Any]] = {
    "type": wire_type,
    "width": values.integer(1, MAX_VALUE),
    "name": label,
    "description": str,
    "unit": str,
    "period": values.seconds,
    "spectrum": label,
    "skip": values.boolean,
    "scale": _fraction,
    "offset": _fraction,
    **dict.fromkeys(_LIMITS, _number),
}
_RESERVED_OPTIONS = ("name", "description", "period")
_RANGE = re.compile(r"([^{]*)\{([0-9]{1,9})\.\.([0-9]{1,9})\}(.*)")
_INIT_ROW = re.compile(r"[BVbv]\s+[0-9]")


def load_mib(path: Path, depth: int = 0) -> Mib:
    """Read a MIB file of either format, or raise FileError."""
    text = read_text(path)
    if _INIT_ROW.match(first_line(text)) or (path.suffix.lower() == ".dat" and ":" not in text):
        return parse_mib_init(text, path)
    return _Reader(path, depth).read(parse_tree(text, path))


class _Reader:
    def __init__(self, path: Path, depth: int) -> None:
        self._path, self._depth = path, depth
        self._entries: dict[str, Entry] = {}
        self._lines: dict[str, int] = {}
        """The last line that says something about each entry."""
        self._named = 0

    def read(self, root: Node) -> Mib:
        top = self._keys(root, ("version", "include", "entries", "branches"))
        if "version" not in top:
            raise FileError(self._path, root.line, f"a MIB file begins with `version: {VERSION}`")
        if (version := self._text(top["version"])) not in (VERSION, f"{VERSION}.0"):
            cause = f'version "{version}" is unknown; this release reads version {VERSION}'
            raise FileError(self._path, top["version"].line, cause)
        base = self._include(top["include"]) if "include" in top else Mib()
        self._entries = dict(base.entries)
        self._read_entries(self._pairs(top.get("entries")))
        self._check_entries(set(base.entries))
        branches, reads = dict(base.branches), dict.fromkeys(base.branch_reads)
        for key, leaves in self._branches(top.get("branches")):
            with self._at(key.line):
                branches[key.text] = self._branch(label(key.text), leaves, base)
            reads[key.text] = None
        spectra: dict[str, list[Entry]] = {}
        for entry in self._entries.values():
            if entry.spectrum:
                spectra.setdefault(entry.spectrum, []).append(entry)
        families, elements = [], 0
        for name, members in spectra.items():
            with self._at(self._lines.get(members[-1].label)):
                families.append(gather(name, members))
                if (elements := elements + len(families[-1].members)) > MAX_ENTRIES:
                    raise ValueError(f"the spectra are over the limit of {MAX_ENTRIES:,} elements")
        return Mib(self._entries, branches, tuple(reads), tuple(families), base.included)

    def _include(self, node: Node) -> Mib:
        if self._depth >= MAX_INCLUDES:
            cause = f"includes are nested over {MAX_INCLUDES} deep; does a file include itself?"
            raise FileError(self._path, node.line, cause)
        with self._at(node.line):
            path = self._path.parent / values.path(self._text(node))
        try:
            is_there = is_file(path)
        except FileError as error:
            raise FileError(self._path, node.line, str(error)) from None
        if not is_there:
            raise FileError(self._path, node.line, f"there is no file {path} to include")
        mib = load_mib(path, self._depth + 1)
        return dataclasses.replace(mib, included=(path, *mib.included))

    def _read_entries(self, pairs: tuple[tuple[Text, Node], ...]) -> None:
        # Patterns go first, so that what is said of one label wins wherever it stands.
        patterns = [pair for pair in pairs if re.search(r"[*?{]", pair[0].text)]
        if len(patterns) > MAX_PATTERNS:
            line = patterns[MAX_PATTERNS][0].line
            raise FileError(self._path, line, f"over the limit of {MAX_PATTERNS} patterns")
        labels: dict[str, list[str]] = {}
        for key, _ in pairs:
            if not re.search(r"[*?]", key.text):
                with self._at(key.line):
                    labels[key.text] = self._declare(key.text)
        for key, node in patterns + [pair for pair in pairs if pair not in patterns]:
            options = self._options(node, _RESERVED_OPTIONS if key.text in RESERVED else _OPTIONS)
            with self._at(key.line):
                for name in labels.get(key.text) or self._matching(key.text):
                    self._entries[name] = _changed(self._entries[name], options)
                    self._lines[name] = key.line

    def _declare(self, key: str) -> list[str]:
        names = [key]
        if numbered := _RANGE.fullmatch(key):
            before, first, last, after = numbered.groups()
            if not 0 <= int(last) - int(first) < MAX_ENTRIES:
                raise ValueError(f"{key} must count upwards, through {MAX_ENTRIES:,} at most")
            numbers = range(int(first), int(last) + 1)
            names = [f"{before}{number:0{len(first)}}{after}" for number in numbers]
        self._count(names)
        text = wire_type("text")
        for name in names:
            if name not in self._entries:
                self._entries[name] = Entry(label(name), text)
        if len(self._entries) > MAX_ENTRIES:
            raise ValueError(f"over the limit of {MAX_ENTRIES:,} entries")
        return names

    def _matching(self, pattern: str) -> list[str]:
        found = list(filter(matcher([pattern]), self._entries))
        if found := [name for name in found if name not in RESERVED]:
            self._count(found)
            return found
        raise ValueError(f"{pattern} matches no label; new ones are written like NAME{{1..8}}")

    def _count(self, names: list[str]) -> None:
        self._named += len(names)
        if self._named > MAX_NAMED:
            raise ValueError(f"patterns and ranges are over the limit of {MAX_NAMED:,} matches")

    def _options(self, node: Node, allowed: Collection[str]) -> dict[str, Any]:
        if isinstance(node, Text) and not node.is_null:
            node = Fields(((Text("type", node.line), node),), node.line)
        options = {}
        for key, value in self._keys(node, allowed).items():
            with self._at(value.line, f"{key} "):
                options[key] = _OPTIONS[key](self._text(value))
        return options

    def _check_entries(self, included: set[str]) -> None:
        spellings: dict[str, str] = {}
        owners = {"clockOffset": "the bridge"}
        # In the file's order, so that a clash is reported where it was made.
        for entry in sorted(self._entries.values(), key=lambda e: self._lines.get(e.label, 0)):
            if entry.skip:
                continue
            with self._at(self._lines.get(entry.label)):
                _check_scale(entry)
                _check_limits(entry)
                # Otherwise a slip would add an entry, and leave the one that was meant unwatched.
                other = spellings.setdefault(entry.label.upper(), entry.label)
                if other != entry.label and (other in included) != (entry.label in included):
                    cause = "differ only in letter case; spell them alike, or skip one"
                    raise ValueError(f"{entry.label} and {other} {cause}")
                name = entry.spectrum or entry.name or entry.label
                owner = "a spectrum" if entry.spectrum else entry.label
                if owners.setdefault(name, owner) != owner:
                    raise ValueError(f"the name {name} is taken by {owners[name]}")

    def _branches(self, node: Node | None) -> list[tuple[Text, list[str]]]:
        if isinstance(node, Items):
            return [(Text(self._text(item), item.line), []) for item in node.items]
        found = []
        for key, value in self._pairs(node):
            items = value.items if isinstance(value, Items) else [value]
            listed = [item for item in items if not (isinstance(item, Text) and item.is_null)]
            found.append((key, [self._text(item) for item in listed]))
        return found

    def _branch(self, name: str, listed: list[str], base: Mib) -> tuple[str, ...]:
        if name in self._entries:
            raise ValueError(f"{name} is an entry, so it cannot be a branch")
        leaves = tuple(listed) or base.branches.get(name)
        if not leaves:
            hint = suggestion(name, base.branches) or "; list its entries"
            raise ValueError(f"no included file has a branch {name}{hint}")
        size = 0
        for leaf in leaves:
            if leaf not in self._entries:
                raise ValueError(f"{leaf} is not an entry{suggestion(leaf, self._entries)}")
            if not (width := self._entries[leaf].type.width):
                raise ValueError(f"{leaf} needs a width, since {name} is cut up by counting bytes")
            size += width
        if size > MAX_VALUE:
            raise ValueError(f"{name} has {size} bytes, and a reply holds {MAX_VALUE}")
        return leaves

    def _pairs(self, node: Node | None) -> tuple[tuple[Text, Node], ...]:
        if node is None or (isinstance(node, Text) and node.is_null):
            return ()
        if not isinstance(node, Fields):
            raise FileError(self._path, node.line, "expected lines of the form `key: value`")
        return node.pairs

    def _keys(self, node: Node, allowed: Collection[str]) -> dict[str, Node]:
        found: dict[str, Node] = {}
        for key, value in self._pairs(node):
            word = re.sub(r"[ -]", "_", key.text.lower())
            if word not in allowed:
                hint = suggestion(word, allowed) or f"; use {', '.join(allowed)}"
                raise FileError(self._path, key.line, f'"{key.text}" is not a key here{hint}')
            if word in found:
                raise FileError(self._path, key.line, f"{word} is given twice")
            found[word] = value
        return found

    def _text(self, node: Node) -> str:
        if not isinstance(node, Text):
            raise FileError(self._path, node.line, "expected one value, not a list or a mapping")
        return "" if node.is_null else node.text.strip()

    @contextlib.contextmanager
    def _at(self, line: int | None, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except FileError:
            raise
        except ValueError as error:
            raise FileError(self._path, line, f"{prefix}{error}") from None


def _changed(entry: Entry, options: dict[str, Any]) -> Entry:
    changes = dict(options)
    kind = changes.get("type", entry.type)
    width = changes.pop("width", None) or kind.width or entry.type.width
    if kind.layout and width != kind.width:
        raise ValueError(f"type {kind.name} is {kind.width} bytes wide, not {width}")
    changes["type"] = kind if width == kind.width else dataclasses.replace(kind, width=width)
    if limits := {key: changes.pop(key) for key in _LIMITS if key in changes}:
        changes["limits"] = {**entry.limits, **limits}
    return dataclasses.replace(entry, **changes)


def _check_scale(entry: Entry) -> None:
    if entry.is_scaled and not entry.type.is_number:
        cause = "has a scale or offset, so it needs a type that is a number"
        raise ValueError(f"{entry.label} {cause}")
    if entry.scale == 0:
        raise ValueError(f"{entry.label} has a scale of 0, which would hide every change")


def _check_limits(entry: Entry) -> None:
    if not (limits := entry.limits):
        return
    if not entry.type.is_number:
        raise ValueError(f"{entry.label} has limits, so it needs a type that is a number")
    lower, upper = ([v for k, v in limits.items() if k.startswith(side)] for side in ("min", "max"))
    if lower and upper and max(lower) >= min(upper):
        raise ValueError(f"{entry.label} has a lower limit that is not below its upper limits")
    # Tango would drop such a limit without a word.
    low, high = _range(entry.dtype)
    for key, value in limits.items():
        if not low <= value <= high:
            cause = f"its type, {entry.type.name}, takes limits from {low:g} to {high:g}"
            raise ValueError(f"{entry.label} has {key} {value:g}, and {cause}")


def _range(dtype: DataType) -> tuple[float, float]:
    if "int" in dtype.value:
        whole = np.iinfo(dtype.value)
        return max(whole.min, -(2**53)), min(whole.max, 2**53)
    most = float(np.finfo(dtype.value).max)
    return -most, most
