"""The form field for a Tango type, and what an operator types into it."""

from collections.abc import Sequence
from typing import Any

from ska_elements.parsing.arguments import PAIRS, STATES, parse_typed


def field(element: str, rank: int, labels: Sequence[str] = ()) -> dict[str, Any] | None:
    """Describe the form field for a type, if it needs one."""
    if element == "Void":
        return None
    if element in PAIRS:
        return {"hint": 'Numbers and texts, as [[1, 2], ["a", "b"]]', "lines": True}
    if element == "Encoded":
        return {"hint": "The text of a DevEncoded; it is sent with no bytes"}
    if rank:
        apart = "One a line" if element == "String" else "Separated by commas or spaces"
        return {"hint": apart if rank == 1 else "One row a line", "lines": True}
    choices = {"State": STATES, "Boolean": ("false", "true")}.get(element, labels)
    return {"choices": list(choices)} if choices else {"hint": f"Dev{element}"}


def read(text: str, element: str, rank: int, labels: Sequence[str] = ()) -> Any:
    """Raise ValueError unless the text is exactly such a value."""
    if element == "Void":
        return None
    words: list[Any] = text.splitlines() if rank else [text]
    if rank == 2:
        words = [line for line in words if line.strip()]
        if element == "String":
            words = [[[w.strip() for w in x.split("," if "," in x else None)] for x in words]]
    return parse_typed(words, element, rank, labels)
