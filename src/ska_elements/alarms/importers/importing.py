"""Turns another system's devices into one set of rules that a handler will load."""

import contextlib
import graphlib
from collections.abc import Sequence

from ska_elements.alarms.importers import elettra, pyalarm
from ska_elements.alarms.importers.receivers import Route
from ska_elements.alarms.importers.result import Import, Imported
from ska_elements.alarms.importers.sources import Source
from ska_elements.alarms.names import BUILT_IN
from ska_elements.alarms.notifications.routes import MAX_ROUTES


def convert(sources: Sequence[Source], system: str) -> Import:
    """Import from elettra, panic or achtung."""
    routes: list[list[Route]] = []
    if system == "elettra":
        found = elettra.convert(sources)
    else:
        found, routes = pyalarm.convert(sources, system)
    _drop_unloadable(found.rules)
    tags: dict[Route, list[str]] = {}
    for result, own in zip(found.rules, routes, strict=False):
        for route in dict.fromkeys(own) if result.rule else ():
            tags.setdefault(route, []).append(result.tag)
    found.notify = [f"to={to};tag={','.join(each)}{rest}" for (to, rest), each in tags.items()]
    if found.notify:
        found.notes.append(
            "Those whom Notify tells also hear of each acknowledgement and return, whatever "
            "AlertOnRecovery said, and a flood reaches them as a digest."
        )
    if len(found.notify) > MAX_ROUTES:
        found.notes.append(f"Notify takes {MAX_ROUTES} lines; join some, or use mailing lists.")
    for notes in (found.notes, *(result.notes for result in found.rules)):
        notes[:] = dict.fromkeys(notes)
    return found


def _drop_unloadable(results: Sequence[Imported]) -> None:
    """Leave out second uses of a tag, circles, and whatever refers to a rule that is left out."""
    kept: dict[str, Imported] = {}
    needs: dict[str, set[str]] = {}
    for result in results:
        if result.rule and (result.rule.key in kept or result.rule.key in BUILT_IN):
            result.leave_out("its tag is already in use")
        elif result.rule:
            kept[result.rule.key] = result
            needs[result.rule.key] = result.rule.alarms - BUILT_IN.keys()
    order = graphlib.TopologicalSorter(needs)
    with contextlib.suppress(graphlib.CycleError):  # The order then stops short of the circle.
        order.prepare()
    while ready := order.get_ready():
        for key in ready:
            if missing := sorted(needs.pop(key, set()) - kept.keys()):
                kept.pop(key).leave_out(f"{', '.join(missing)} is not among the imported alarms")
        order.done(*ready)
    for key in needs:
        kept[key].leave_out("it rests on alarms that refer to each other in a circle")
