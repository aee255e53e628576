"""How any text that people type gets through Tango, whose strings are Latin-1.

It goes as UTF-8, one byte a character, which is what C++ clients send anyway. Unlike escapes,
that leaves a backslash a backslash.
"""

import re

_BEYOND_LATIN_1 = re.compile(r"[^\x00-\xff]")


def encoded(text: str) -> str:
    """Prepare text for a handler's command. A NUL, which would end it, is spelt out."""
    return text.replace("\0", r"\x00").encode(errors="replace").decode("latin-1")


def decoded(text: str) -> str:
    """Read text as UTF-8 if it is that, and else leave it as the Latin-1 that PyTango sends."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def encoded_rule(line: str) -> str:
    """Prepare a line of the Rules property. One that Tango can store as it is stays so."""
    if not _BEYOND_LATIN_1.search(line):
        return line
    sent = encoded(line.strip())
    # A property's lines are stripped, and a last byte such as that of à counts as a space.
    return f"{sent};" if sent[-1:].isspace() else sent


def escaped(text: str) -> str:
    """Give text as a client gets it in an answer that is not JSON."""
    return text.encode("latin-1", "backslashreplace").decode("latin-1")
