"""What a page should make a sound for. static/sound.js makes it, and keeps each page's silence."""

from ska_elements.alarms.rules.rule import BANDS
from ska_elements.console.element import Banner
from ska_elements.console.standing import Alarm


def causes(alarms: list[Alarm], banners: list[Banner]) -> dict[str, dict[str, int]]:
    """For each tone, the gravest first, its causes, each with a number that grows with news.

    A handler's number is its latest occurrence, so that the size does not grow in a flood.
    """
    found: dict[str, dict[str, int]] = {tone: {} for tone in ("high", "lost", *BANDS.values())}
    for alarm in alarms:
        if alarm.audible:
            latest = found[alarm.band]
            latest[alarm.handler] = max(latest.get(alarm.handler, 1), alarm.details["occurrence"])
    for banner in banners:
        if banner.is_loss:
            found["lost"].update(dict.fromkeys(banner.devices or [banner.title], 1))
    return found
