"""Text as people save it, and text that is safe to show on a terminal."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

MAX_FILE_BYTES = 8 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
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
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise FileError(path, None, f"is larger than the limit of {limit:,} bytes")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(path, line, "is not readable text; save the file as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(path, line, "holds a NUL byte, so this is not a text file")
    return text


def is_file(path: Path) -> bool:
    """Like `Path.is_file`, but a name that is too long or a closed folder raises FileError."""
    try:
        return path.is_file()
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data[:4].count(0) == 2 and len(data) % 2 == 0:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252")


def printable(text: str) -> str:
    """Spell out control characters, so that others' text cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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
