"""Rules from a YAML file, a spreadsheet's CSV file, or a file of Load strings."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ska_elements.alarms.names import MAX_ALARMS
from ska_elements.alarms.rules.rule import (
    FIELDS,
    MAX_TEXT,
    PROTECTION_FIELDS,
    Rule,
    RuleError,
    field_name,
    make_rule,
    read_fields,
)
from ska_elements.alarms.wire import decoded
from ska_elements.parsing.templates import Source, Values, parse_value, read_source, rendered_name
from ska_elements.parsing.text import FileError, first_line, suggestion
from ska_elements.parsing.tree import Fields, Items, Node, Text

_NUMERIC = ("on_delay", "off_delay", "shlvd_time", "deadband", "safe_within")
_LISTS = {"group": "|", "protect": "; "}
"""The fields that may be a list, and what joins its items."""
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9])")
_SEVERITY = (
    'column "severity" is not read, so every priority would be medium; call it priority, or '
    "convert an export of PANIC's with `ska-elements alarms import --from panic`"
)
_ACTION_LIKE = re.compile(
    r"^(?:call|write)\s+\S*[/*]|(?<![^\s(])[a-z*][^\s/]*+(?:/[^\s/]++){2}[\s/]+\S", re.IGNORECASE
)
"""A verb before a device's name, or such a name with more after it."""
_HEADER_WITHIN = 50
_MAX_ROW_LINES = 100

Field = tuple[str, str, int]
"""A key, its text and its line."""


@dataclass
class RuleFile:
    """The rules that could be read, each with its line, and the mistakes among the rest."""

    path: Path
    rules: list[tuple[int, Rule]] = field(default_factory=list)
    mistakes: list[FileError] = field(default_factory=list)
    notes: list[FileError] = field(default_factory=list)
    text: str = ""
    names: frozenset[str] = frozenset()
    """The values that it asks for, if it is a template."""
    bad_tags: list[str] = field(default_factory=list)
    """The tag of each mistake that is within one rule."""
    is_misread: bool = False
    """Whether a mistake may have taken a field away from the rules that could be read."""

    def add(self, line: int, fields: list[Field]) -> None:
        self._check_room(line)
        try:
            self.rules.append((line, make_rule((key, text) for key, text, _ in fields)))
        except RuleError as error:
            lines = {field_name(key): line for key, _, line in fields}
            self.refuse(lines.get(error.key, line), str(error))
            self.bad_tags.append(error.tag)

    def add_string(self, line: int, text: str) -> None:
        try:
            fields = read_fields(text)
        except ValueError as error:
            self.refuse(line, str(error))
        else:
            self.add(line, [(key, value, line) for key, value in fields])

    def refuse(self, line: int | None, cause: str) -> None:
        self._check_room(line)
        self.mistakes.append(FileError(self.path, line, cause))

    def _check_room(self, line: int | None) -> None:
        if len(self.rules) + len(self.mistakes) >= MAX_ALARMS:
            raise FileError(self.path, line, f"a handler takes at most {MAX_ALARMS:,} rules")


def parse_rule_value(line: str) -> tuple[str, str]:
    """Read a line of the property RuleValues, which `encoded_rule` may have closed with a `;`."""
    is_closed = line.endswith(("\xa0;", "\x85;")) and decoded(line) != line
    return parse_value(decoded(line[:-1] if is_closed else line))


def read_rules(path: Path, values: Values | None = None) -> RuleFile:
    """Read a rule file. It never raises: one bad rule must not stop the others."""
    found, source = RuleFile(path), Source()
    try:
        source = read_source(path, values, "RuleValues or --set")
        text = found.text = source.text
        lines = [line.strip() for line in text.split("\n")]
        if rendered_name(path).suffix.lower() in (".yaml", ".yml", ".json"):
            # A handler whose rules are properties or a spreadsheet saves PyYAML's memory.
            from ska_elements.parsing.yaml_reader import parse_tree

            _read_tree(found, parse_tree(text, path, found.mistakes))
        elif re.match(r"tag\s*=", first_line(text), re.IGNORECASE):
            for number, line in enumerate(lines, 1):
                if line and not line.startswith("#"):
                    found.add_string(number, line)
        else:
            _read_table(found, text)
    except FileError as error:
        found.mistakes.append(error)
    if not found.rules and not found.mistakes:
        found.refuse(None, "holds no rules")
    found.names = source.names
    found.rules = [(source.line(line), rule) for line, rule in found.rules]
    for errors in (found.mistakes, found.notes):
        errors[:] = (
            FileError(path, e.line and source.line(e.line), source.cause(e.cause)) for e in errors
        )
    return found


def _read_tree(found: RuleFile, root: Node) -> None:
    rules = root
    if isinstance(root, Fields) and (inner := root.get("rules")):
        rules = inner
        for key, value in root.pairs:
            if key.text.lower() == "version":
                if not (isinstance(value, Text) and value.text == "1"):
                    raise FileError(found.path, key.line, "only version 1 can be read")
            elif key.text.lower() != "rules" and not key.text.startswith("x-"):
                found.refuse(key.line, f'"{key.text[:60]}" is outside rules; indent it')
                found.is_misread |= field_name(key.text) in FIELDS
    if isinstance(rules, Items):
        for item in rules.items:
            if isinstance(item, Text):
                found.add_string(item.line, item.text)
            else:
                _add_mapping(found, item, [])
    elif isinstance(rules, Fields):
        for tag, body in rules.pairs:
            named = [("tag", tag.text, tag.line)]
            if isinstance(body, Text):
                found.add(tag.line, [*named, ("formula", body.text, body.line)])
            else:
                _add_mapping(found, body, named)
    elif not rules.is_null:
        raise FileError(
            found.path, rules.line, "expected a list of rules, each with tag and formula"
        )


def _add_mapping(found: RuleFile, body: Fields | Items, fields: list[Field]) -> None:
    if isinstance(body, Items):
        return found.refuse(body.line, "a rule is a mapping such as {tag: ..., formula: ...}")
    for key, value in body.pairs:
        joint = _LISTS.get(field_name(key.text), "")
        parts = value.items if isinstance(value, Items) and joint else (value,)
        texts = ["" if part.is_null else part.text for part in parts if isinstance(part, Text)]
        if len(texts) < len(parts):
            return found.refuse(key.line, f"{key.text[:60]} takes text; put it in quotes")
        for part in parts:
            if isinstance(part, Text) and part.is_null and part.text:
                cause = f"{part.text} gives {key.text[:60]} no value; quote it if it is text"
                found.notes.append(FileError(found.path, part.line, cause))
        fields.append((key.text, joint.join(texts), key.line))
    return found.add(fields[0][2] if fields else body.line, fields)


def _read_table(found: RuleFile, text: str) -> None:
    lines = text.split("\n")
    start, delimiter, header = _find_header(found.path, lines)
    rows = _rows(RuleFile(found.path), lines, start + 1, delimiter)
    protects = _has_protections(header, (row for _, row in rows))
    known = FIELDS.keys() - (() if protects else PROTECTION_FIELDS)
    for name in header:
        if name in known and header.count(name) > 1:
            raise FileError(found.path, start + 1, f"there are two columns called {name}")
        if name == "severity" and "priority" not in header:
            cause = FileError(found.path, start + 1, _SEVERITY)
            found.mistakes.append(cause)
            found.is_misread = True
        elif name and name not in known:
            # A spreadsheet has columns of its own, but a misspelt one would change the rules.
            hint = suggestion(name, known - set(header))
            cause = FileError(found.path, start + 1, f'column "{name[:60]}" is ignored{hint}')
            (found.mistakes if hint else found.notes).append(cause)
            found.is_misread |= bool(hint)
    for line, row in _rows(found, lines, start + 1, delimiter):
        cells = [cell.strip() for cell in row]
        if not any(cells) or list(map(field_name, cells)) == header:
            continue
        named = dict(zip(header, cells, strict=False))
        if named.get("tag", "").startswith("#"):
            continue
        if cells[0].startswith("#"):
            # It may be a rule whose first cell is "#12" or "#N/A", and none may be lost in silence.
            if named.get("tag") and named.get("formula"):
                remedy = "remove the #, or put one before the tag"
                found.refuse(line, f"starts with # but holds a rule; {remedy}")
            continue
        if any(cells[len(header) :]):
            found.refuse(
                line, f"has more cells than the header; quote text that holds {delimiter!r}"
            )
            continue
        pairs = [pair for pair in zip(header, cells, strict=False) if pair[0] in known]
        # Where semicolons separate cells, a point usually groups thousands.
        doubtful = [pair for pair in pairs if pair[0] in _NUMERIC and _THOUSANDS.match(pair[1])]
        if doubtful and (delimiter == ";" or "," in doubtful[0][1]):
            key, cell = doubtful[0]
            doubt = "may be thousands or a fraction; drop the separator, or add or drop a decimal"
            found.refuse(line, f'{key} "{cell[:40]}" {doubt}')
            continue
        found.add(line, [(key, _spelt(key, cell), line) for key, cell in pairs])


def _has_protections(header: list[str], rows: Iterable[list[str]]) -> bool:
    """Tell our columns from a site's own `Protection`, by a cell that is meant as an action."""
    columns = [at for at, name in enumerate(header) if suggestion(name, PROTECTION_FIELDS)]
    cells = (row[at].strip() for row in rows for at in columns if at < len(row))
    return bool(columns) and any(map(_is_action, cells))


def _is_action(cell: str) -> bool:
    if _ACTION_LIKE.search(cell[:MAX_TEXT]):
        return True
    try:
        return bool(cell and FIELDS["protect"](cell))  # It may name its device by an alias.
    except ValueError:
        return False


def _spelt(key: str, cell: str) -> str:
    """Read a decimal comma."""
    return re.sub(r"^([0-9]+),([0-9])", r"\1.\2", cell) if key in _NUMERIC else cell


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in ",;\t|":
            cells = next(
                csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            header = [field_name(cell) for cell in cells]
            if "tag" in header and "formula" in header:
                return number, delimiter, header
    raise FileError(path, None, "has no header row with the columns tag and formula")


def _rows(
    found: RuleFile, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with its line. A stray quotation mark costs its own row and no other."""
    # Spaces after a closing quotation mark are harmless, but a strict reader refuses them.
    padding = re.compile(f'(?<=")[ \xa0]+(?={re.escape(delimiter)}|$)')
    while start < len(lines):
        line = start + 1
        if not lines[start].strip():
            start = line
            continue
        extent = range(start, min(start + _MAX_ROW_LINES, len(lines)))
        rest = (padding.sub("", lines[at]) + "\n" for at in extent)
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            row = next(reader)
        except csv.Error:
            too_long = f"a cell is too long, or the row has over {_MAX_ROW_LINES} lines"
            found.refuse(line, f"a quotation mark is not closed, {too_long}")
            start = line
        else:
            yield line, row
            start += reader.line_num
