"""One attribute's value, whole."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ska_elements.console import words
from ska_elements.console.element import Element
from ska_elements.console.pages.attributes import as_sentence, attribute_row
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope

_CELLS, _TEXTS, _ACROSS = 2000, 100, 10
"""How many numbers, or texts, go on a page, and how many numbers of a spectrum in a row."""


def value(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    name, _, attribute = view.get("name").rpartition("/")
    device = element.devices.get(name.lower())
    if not device or not attribute:
        return {"device": None}
    live = scope.watch(f"{device.name}/{attribute}")
    shown = {"device": device, "row": attribute_row(attribute, live), "text": "", "table": None}
    whole, labels = live.value, live.feed.labels
    if not isinstance(whole, np.ndarray | tuple | list):
        return shown | {"text": "" if whole is None else _cell(attribute, whole, labels)}
    if not len(whole):
        return shown | {"text": "(empty)"}
    is_image = isinstance(whole[0], np.ndarray | tuple | list)
    has_texts = isinstance(whole[0], str | bytes)
    across = len(whole[0]) if is_image else 1 if has_texts else min(_ACROSS, len(whole))
    starts = range(0, len(whole), 1 if is_image else across)
    portion = view.portion(starts, _TEXTS if has_texts else max(1, _CELLS // max(1, across)))
    rows = {at: whole[at] if is_image else whole[at : at + across] for at in portion.rows}
    return shown | {
        "table": {at: [_cell(attribute, each, labels) for each in row] for at, row in rows.items()},
        "portion": portion,
        "heads": [] if has_texts else [n if is_image else f"+{n}" for n in range(across)],
        "shape": f"{len(whole):,}" + f" × {across:,}" * is_image,
    }


def _cell(attribute: str, item: Any, labels: Sequence[str]) -> str:
    if isinstance(item, float | np.floating):
        return str(item).removesuffix(".0")
    if isinstance(item, bytes):
        return item.hex(" ")
    if not isinstance(item, str):
        return words.value_text(item, labels)
    if words.looks_like_json(item):
        try:
            # Text that repeats a key would lose one of them.
            parsed = json.loads(item, object_pairs_hook=_without_repeats)
            return json.dumps(parsed, indent=2, ensure_ascii=False)
        except (ValueError, RecursionError):
            pass
    return as_sentence(attribute, item)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return found
