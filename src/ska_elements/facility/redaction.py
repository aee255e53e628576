"""Keeps the password of a URL out of what is printed."""

import re

HIDDEN = "***"
# Generous, since a password that lacks its %-escapes is as secret as one that has them.
_PASSWORD = re.compile(r"(?<!tango)(://[^:/\n]{0,200}:)(.{1,1000})(?=@)")
_OPTION = re.compile(r"(postgres(?:ql)?://\S{0,500}?[?&]password=)([^&\s]+)", re.IGNORECASE)
"""libpq's other way. An Archiver refuses it, but it may have been typed into a database."""
_QUOTED = re.compile(r'"([^"]+)"')


def has_password(text: str) -> bool:
    """Whether the text holds `://USER:PASSWORD@`, or PostgreSQL's `?password=`."""
    return bool(_PASSWORD.search(text) or _OPTION.search(text))


def redacted(text: str) -> str:
    """Hide the password of any URL in the text."""
    return _PASSWORD.sub(rf"\1{HIDDEN}", _OPTION.sub(rf"\1{HIDDEN}", text))


def redacted_about(line: str, message: str) -> str:
    """Hide also what a message quotes of a password in a file's line, which YAML may have cut."""
    if not (found := _PASSWORD.search(line)):
        return redacted(message)
    before, after = line[: found.start(2)], line[found.end(2) :]

    def hide(quoted: re.Match[str]) -> str:
        piece = quoted[1]
        is_secret = piece in line and piece not in before and piece not in after
        return f'"{HIDDEN}"' if is_secret else quoted[0]

    return redacted(_QUOTED.sub(hide, message))
