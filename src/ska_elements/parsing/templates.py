"""Files that may be Jinja2 templates, and the way back from their text to their lines."""

import functools
import json
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ska_elements.parsing.text import MAX_FILE_BYTES, FileError, legible, read_text, suggestion

MAX_SECONDS = 2
"""Of processor time, so that a busy machine refuses nothing."""
MAX_MEMORY = 512 * 2**20

_RENDERER = Path(__file__).with_name("rendering.py")
_OTHER_LINE = re.compile(r"(?<=\bon line )[0-9]{1,9}")

Values = Mapping[str, str]


@dataclass(frozen=True, slots=True)
class Source:
    """A file's text, rendered if the file is a template."""

    text: str = ""
    lines: Sequence[int] = ()
    """For each line of a template's text, the template's line that made it."""
    names: frozenset[str] = frozenset()
    """The values that a template asks for."""

    def line(self, number: int) -> int:
        """Give the file's line for one of the text."""
        return self.lines[min(number, len(self.lines)) - 1] if self.lines and number else number

    def cause(self, message: str) -> str:
        """Do the same for a second line that a message names, as in "already on line 7"."""
        if not self.lines:
            return message
        return _OTHER_LINE.sub(lambda number: str(self.line(int(number[0]))), message)


def is_template(path: Path) -> bool:
    return path.suffix.lower() == ".j2"


def rendered_name(path: Path) -> Path:
    """Drop `.j2`, to leave the suffix that tells the text's format."""
    return path.with_suffix("") if is_template(path) else path


def parse_value(text: str) -> tuple[str, str]:
    """Read NAME=VALUE."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise ValueError(f'"{name[:60]}" is not NAME=VALUE, with a name of letters, digits and _')
    if legible(value) != value:
        raise ValueError(f"{name} holds a line break or another control character")
    return name, value


def gather_values(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Raise ValueError for a name that is given two values."""
    values: dict[str, str] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise ValueError(f"{name} is given two values")
    return values


def read_source(path: Path, values: Values | None = None, how: str = "--set") -> Source:
    """Read a file, or raise FileError. `how` is what the user gives a missing value with."""
    text = read_text(path)
    if not is_template(path):
        return Source(text)
    answer = _render(path, text, values or {})
    if "text" in answer:
        return Source(answer["text"], answer["lines"], frozenset(answer["names"]))
    cause = answer["cause"]
    if answer["is_undefined"] and (name := re.fullmatch(r"'(\w+)' is undefined", cause)):
        cause += suggestion(name[1], values or ()) or f"; give it with {how} {name[1]}=VALUE"
    raise FileError(path, answer["line"], cause)


def wanted_names(path: Path, values: Values) -> frozenset[str]:
    """List the values that a template asks for, even if it fails with these. Raise FileError."""
    return frozenset(_render(path, read_text(path), values)["names"])


def _render(path: Path, text: str, values: Values) -> Any:
    try:
        return _run(json.dumps([text, dict(values), MAX_SECONDS, MAX_MEMORY, MAX_FILE_BYTES]))
    except OSError as error:
        raise FileError(path, None, f"cannot be rendered: {error.strerror}") from None
    except subprocess.CalledProcessError as error:
        cause = f"the template takes over the limit of {MAX_SECONDS} s to render"
        if error.returncode > 0:
            cause = f"cannot be rendered: {error.stderr.strip().rpartition(chr(10))[2]}"
        raise FileError(path, None, cause) from None


@functools.lru_cache(2)  # `check` reads a rule file several times.
def _run(request: str) -> Any:
    command = [sys.executable, "-P", str(_RENDERER)]
    done = subprocess.run(command, input=request, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)
