"""Text as Tango can carry it: Latin-1, and without NUL, at which its strings end."""

import re
import unicodedata
from collections.abc import Iterable

_UNFIT = re.compile(r"[^\x01-\xff]")
_READABLE = {"\u03a9": "Ohm", "\u03bc": "µ", "\u2212": "-", "\u2013": "-", "\u2014": "-"}


def escaped(text: str) -> str:
    """Write what does not fit as Python escapes, such as `\\u03a9`. For values."""
    if text.isascii() and "\0" not in text:
        return text
    return _UNFIT.sub(lambda match: ascii(match[0])[1:-1], text)


def readable(text: str) -> str:
    """Spell out what does not fit, such as `Ohm`. For units and descriptions."""
    return escaped(_UNFIT.sub(lambda match: _spelled(match[0]), text))


def enum_labels(labels: Iterable[str]) -> list[str]:
    """Make labels that keep their numbers in every client.

    Tango splits a label at a comma. PyTango's DeviceProxy splits one at a space, and makes a
    Python enum of the pieces, which fails for a repeated or a reserved name.
    """
    fitted: dict[str, None] = {}
    for index, label in enumerate(labels):
        text = "_".join(readable(label).replace(",", ";").split())
        if not text or text == "mro" or (text[0] == "_" and (text[-1] == "_" or "__" in text)):
            text = f"({text or 'empty'})"
        while text in fitted:
            text = f"{text}({index})"
        fitted[text] = None
    return list(fitted) or ["(none)"]


def _spelled(character: str) -> str:
    plain = unicodedata.normalize("NFKC", character)
    if plain in _READABLE:
        return _READABLE[plain]
    name = unicodedata.name(character, "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    if name == "SUPERSCRIPT MINUS":
        return "^-"
    return plain
