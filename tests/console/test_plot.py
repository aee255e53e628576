from types import SimpleNamespace

import tango

from ska_elements.console.pages.plot import plot
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.model import Reading


def test_a_trend_keeps_its_past_while_its_attribute_is_looked_up_again():
    info = SimpleNamespace(data_type=tango.DevDouble, data_format=tango.AttrDataFormat.SCALAR)
    feed, takers = SimpleNamespace(info=info, labels=(), cancel=lambda: None), []
    subscriber = SimpleNamespace(watch=lambda name, take: takers.append(take) or feed)
    scope, element = Scope(subscriber, lambda: None), SimpleNamespace(offering=lambda *_: [])

    def draw():
        drawn = plot(element, scope, View({}), "a/b/c/level")
        scope.sweep()
        return drawn.chart

    draw()
    for take in takers:
        take(Reading.now(1.0))
    assert draw()
    feed.info = None
    draw()
    feed.info = info
    assert draw()
