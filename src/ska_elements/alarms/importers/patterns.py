"""PANIC's patterns, which are regular expressions unless they look like wildcards."""

import re
from collections.abc import Callable

MAX_ALTERNATIVES = 32
MAX_REPEATS = 4
"""In a pattern that is matched against tags. With more, that could take hours."""

_PIECE = re.compile(r"(\[[^\]]+\]|\([^()]*\)|\\.|[^\[\]()|\\])([*+?]|\{[0-9,]+\})?")
_LITERAL = re.compile(r"[\w/:-]+", re.ASCII)


def expression(pattern: str) -> str:
    """Give the regular expression that PANIC makes of a pattern."""
    is_expression = any(mark in pattern for mark in (".*", "\\*", "]*"))
    return pattern if is_expression else pattern.replace("*", ".*")


def matcher(pattern: str) -> Callable[[str], object]:
    """Match as PANIC does: from the beginning of a name, in either case."""
    if sum(map(pattern.count, "*+{")) > MAX_REPEATS or re.search(r"\)[*+{]", pattern):
        raise ValueError(f"{pattern[:100]} repeats a group, or over {MAX_REPEATS} other things")
    try:
        return re.compile(expression(pattern.strip()), re.IGNORECASE).match
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"{pattern[:100]} is not a regular expression: {error}") from None


def wildcards(pattern: str, notes: list[str]) -> list[str]:
    """Give the names, with `*` alone, that together match what a pattern does."""
    found, rest, is_wider = [""], expression(pattern).removeprefix("^").removesuffix("$"), False
    while rest:
        if not (piece := _PIECE.match(rest)):
            raise ValueError(f"the pattern {pattern[:100]} cannot be written with * alone")
        rest = rest[piece.end() :]
        choices = _choices(piece[1])
        if choices and piece[2] in (None, "?"):
            choices += [""] * bool(piece[2])
        else:
            choices, is_wider = ["*"], is_wider or piece[0] != ".*"
        found = [start + choice for start in found for choice in choices]
        if len(found) > MAX_ALTERNATIVES:
            raise ValueError(f"{pattern[:100]} has more than {MAX_ALTERNATIVES} alternatives")
    found = list(dict.fromkeys(re.sub(r"\*+", "*", name) for name in found))
    if is_wider:
        notes.append(f"{pattern} became {', '.join(found)}, which may match more")
    if len(found) > 1:
        notes.append(f"{pattern} became {', '.join(found)}; each must match some whole name")
    return found


def _choices(atom: str) -> list[str]:
    """List the texts that one piece of an expression stands for; none if they are too many."""
    if atom.startswith("("):
        choices = atom[1:-1].removeprefix("?:").split("|")
        return choices if all(map(_LITERAL.fullmatch, choices)) else []
    if atom.startswith("["):
        if not _LITERAL.fullmatch(atom[1:-1]):
            return []
        spans = re.findall(r"(.)(?:-(.))?", atom[1:-1])
        codes = [code for low, high in spans for code in range(ord(low), ord(high or low) + 1)]
        # A whole range, such as [0-9], stands for whatever exists, and not for ten names.
        return list(map(chr, codes)) if len(codes) < 10 else []
    if atom in ("\\.", "\\+", "\\-"):
        return [atom[1]]
    return [atom] if _LITERAL.fullmatch(atom) else []
