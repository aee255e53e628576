"""SECoP's messages, and the reports that they carry."""

import json
import re
from typing import Any, NamedTuple

from ska_elements.model import ElementError
from ska_elements.parsing.documents import check_brackets

MAX_MESSAGE = 16 * 2**20
"""The most bytes in one message."""

LOG_LEVELS = ("debug", "info", "error", "off")

_DECODER = json.JSONDecoder()
_REPORT_DECODER = json.JSONDecoder(parse_constant=lambda _: None)
"""JSON has no NaN. SHALL sends null for one, and Python's nodes the bare word: both are None."""
_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"))
_ERROR_CLASS = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,62}")
_EXCERPT = 80


class Message(NamedTuple):
    """A line in its three fields. Those that were left out are empty."""

    action: str
    specifier: str = ""
    data: str = ""
    """JSON, not yet parsed."""

    @classmethod
    def parse(cls, line: str) -> "Message":
        """Split a line that has lost its line feed. Every line is some message."""
        return cls(*line.removesuffix("\r").split(" ", 2))

    def __bytes__(self) -> bytes:
        return " ".join(self).rstrip(" ").encode() + b"\n"


def excerpt(value: object) -> str:
    """Quote something from the wire, briefly and with no control characters."""
    if isinstance(value, list | dict):
        return f"{'a list' if isinstance(value, list) else 'an object'} of {len(value)}"
    text = json.dumps(value[: _EXCERPT + 1] if isinstance(value, str) else value)
    return text if len(text) <= _EXCERPT else text[:_EXCERPT] + "..."


def load(data: str, decoder: json.JSONDecoder = _DECODER) -> Any:
    """Parse JSON, of which none at all means null. Raise only ValueError."""
    check_brackets(data)
    try:
        return decoder.decode(data) if data and not data.isspace() else None
    except json.JSONDecodeError as error:
        raise ValueError(f"{excerpt(data)} is not JSON: {error}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def dump(value: Any) -> str:
    """Write JSON in ASCII, on one line. Raise only ValueError."""
    try:
        return _ENCODER.encode(value)
    except ValueError:
        raise ValueError("SECoP has no NaN or infinity") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def is_identification(line: str) -> bool:
    """Whether a reply to `*IDN?` is that of a SECoP node, of any version."""
    maker, _, rest = line.partition(",")
    return "ISSE" in maker and rest.partition(",")[0].strip() == "SECoP"


def log_level(text: str) -> str:
    """Read a logging level, in any letter case."""
    if text.lower() not in LOG_LEVELS:
        raise ValueError(f'"{text}" is not one of {", ".join(LOG_LEVELS)}')
    return text.lower()


def accessible(specifier: str, implied: str) -> str:
    """Reduce a specifier to `module:accessible`. A module alone stands for an implied one."""
    module, _, rest = specifier.partition(":")
    return f"{module}:{rest.partition(':')[0] or implied}"


def data_report(data: str) -> tuple[Any, Any, Any]:
    """Return a report's value, and its qualifiers `t` and `e` as they were sent, or None."""
    check_brackets(data)
    try:
        # Nearly every report takes this way, which costs a third less than `load`.
        report, end = _REPORT_DECODER.raw_decode(data)
        if end == len(data) and type(report) is list:
            return report[0], report[1].get("t"), report[1].get("e")
    except (ValueError, IndexError, AttributeError, RecursionError):
        pass
    report = load(data, _REPORT_DECODER)
    if report is None:
        return None, None, None
    if not isinstance(report, list):
        raise ValueError(f"{excerpt(report)} is not a data report")
    qualifiers = _qualifiers(report[1:2])
    return report[0] if report else None, qualifiers.get("t"), qualifiers.get("e")


def error_report(data: str) -> tuple[ElementError, Any]:
    """Return a report's error and its `t`. However damaged it is, it still means a failure."""
    try:
        check_brackets(data)
        # What follows is ignored: the specification's own example has stray brackets.
        report, _ = _DECODER.raw_decode(data.lstrip())
    except (ValueError, RecursionError):
        report = None
    if not isinstance(report, list) or not report or not isinstance(report[0], str):
        return ElementError("ProtocolError", f"the node reports the error {excerpt(data)}"), None
    name = report[0].partition(":")[0]
    text = report[1] if report[1:] and isinstance(report[1], str) else ""
    if not _ERROR_CLASS.fullmatch(name):
        name, text = "ProtocolError", f"{excerpt(report[0])}: {text}"
    return ElementError(name, text or name), _qualifiers(report[2:3]).get("t")


def _qualifiers(rest: list[Any]) -> dict[str, Any]:
    return rest[0] if rest and isinstance(rest[0], dict) else {}
