"""Text as people save it, and text that is safe to show on a terminal."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

MAX_FILE_BYTES = 8 * 2**20

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_BY_FIRST_NUL = {0: ["utf_16_be", "utf_32"], 1: ["utf_16_le"]}
"""Nearly any bytes are valid UTF-16, so without a mark only a file that starts like it may be."""
_ESCAPE = re.compile(r"\\(u(?!00|d[89a-f])[0-9a-f]{4}|U00(?:0[1-9a-f]|10)[0-9a-f]{4}|u005c)")
_JOINERS = "\u200c\u200d"


class FileError(ValueError):
    """A mistake in a user's file. It prints as `file:line: cause`."""

    def __init__(self, path: Path | str, line: int | None, cause: str) -> None:
        super().__init__(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")
        self.line = line
        self.cause = cause


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """Read a file in any usual encoding, with `\\n` ending its lines, or raise FileError.

    Number its lines with `split("\\n")`: `splitlines` also breaks where editors do not.
    """
    from charset_normalizer import from_bytes  # Most servers read no file, and save its memory.

    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise FileError(path, None, f"is larger than the limit of {limit:,} bytes")
    # The default threshold would refuse Swedish as too odd, and the ranking can spoil UTF-8's "°C".
    allowed = _BY_FIRST_NUL.get(data[:2].find(0), _ENCODINGS)
    readings = from_bytes(data, cp_isolation=allowed, threshold=100, preemptive_behaviour=False)
    found = next((each for each in readings if each.encoding == "utf_8"), readings.best())
    if found is None or str(found).startswith("ï»¿"):  # It is marked as UTF-8, but is not.
        raise FileError(path, None, "is not readable text; save the file as UTF-8")
    text = str(found).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(path, line, "holds a NUL byte, so this is not a text file")
    return text


def first_line(text: str) -> str:
    """Give the first line that is neither blank nor a comment, which tells two formats apart."""
    lines = (line.strip() for line in text.split("\n"))
    return next((line for line in lines if line and not line.startswith("#")), "")


def is_file(path: Path) -> bool:
    """Like `Path.is_file`, but a name that is too long or a closed folder raises FileError."""
    try:
        return path.is_file()
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None


def printable(text: str) -> str:
    """Spell out control characters, so that others' text cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_cell(text: str) -> str:
    """Keep an instrument's text from being a spreadsheet's formula, or a terminal's command."""
    return ("'" if text.lstrip()[:1] in tuple("=+-@") else "") + printable(text)


def legible(text: str) -> str:
    """As `printable`, but keep the spaces and joiners that French, Japanese or Persian need."""
    if text.isprintable():
        return text
    return "".join(
        c if c in _JOINERS or unicodedata.category(c) == "Zs" else printable(c) for c in text
    )


def unescaped(message: str) -> str:
    """Give back the characters beyond Latin-1 that a device's message carries as escapes."""
    return _ESCAPE.sub(lambda match: chr(int(match[1][1:], 16)), message)


def with_literal_escapes(message: str) -> str:
    """Keep `unescaped` from changing what only looks like an escape, as in `C:\\u0141`."""
    return _ESCAPE.sub(r"\\u005c\1", message)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """End an error message with `; did you mean X?`, or with nothing if no choice is close."""
    spellings = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower()[:200], spellings, n=1)
    return f"; did you mean {spellings[close[0]]}?" if close else ""
