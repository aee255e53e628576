"""One browser tab: what it looks at, drawn as HTML on the worker's thread."""

import logging
import time
from collections.abc import Callable
from typing import Any

import jinja2

from ska_elements.console import sound, words
from ska_elements.console.element import Element
from ska_elements.console.pages import PAGES
from ska_elements.console.pages.view import View, link
from ska_elements.console.scope import Scope
from ska_elements.console.standing import Tally

_log = logging.getLogger(__name__)
_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    finalize=words.visible,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.filters.update(age=words.age, utc=words.utc, utc_ms=words.utc_ms, value=words.value_text)
_templates.filters["pairs"] = lambda items: [(item, item) for item in items]
_templates.filters.update(alarm_state=words.alarm_state, input_text=words.input_text)
_templates.tests["attribute_name"] = lambda name: "/" in name  # and not another alarm's
_templates.globals.update(tally=Tally.of, sound_causes=sound.causes)
_templates.globals.update(link=link)


class Screen:
    def __init__(self, element: Element, refusal: str, changed: Callable[[], None]) -> None:
        self._element, self._refusal, self._changed = element, refusal, changed
        self._scope = Scope(element.subscriber, changed)
        self._sent: dict[str, str] = {}

    def draw(self, view: View) -> dict[str, str]:
        """Give the regions of the page that differ from the last frame's."""
        element = self._element
        element.listeners.add(self._changed)
        page = view.choice("page", PAGES)
        shared: dict[str, Any] = {
            "element": element,
            "view": view,
            "page": page,
            "refusal": self._refusal,
            "doubts": element.doubts(),
            "now": time.time(),
        }
        regions = {"top": _templates.get_template("top.html").render(shared), "figure": ""}
        try:
            own = PAGES[page](element, self._scope, view)
            regions["main"] = _templates.get_template(f"{page}.html").render(shared | own)
            regions["figure"] = own.get("figure", "")  # A plot's JSON, which changes less often.
        except Exception as error:  # The banners and the alarm counts must outlive a broken page.
            if "broken" not in self._sent.get("main", "")[:40]:
                _log.exception("the page %s could not be drawn", page)
            regions["main"] = _templates.get_template("broken.html").render(error=repr(error))
        self._scope.sweep()
        changes = {name: html for name, html in regions.items() if html != self._sent.get(name)}
        self._sent = regions
        return changes

    def close(self) -> None:
        self._element.listeners.discard(self._changed)
        self._scope.close()
