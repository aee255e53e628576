"""What the tests of the AlarmHandler device share."""

import json

import tango

from tests.harness import wait_until

HANDLER = "el/alarm/1"
LOOPBACK = {"ORBendPoint": "giop:tcp:127.0.0.1:"}
NORMAL, ALARM, ACKNOWLEDGED, RETURNED, SHELVED, SUPPRESSED, OUT_OF_SERVICE = range(7)
VALID, WARNING = tango.AttrQuality.ATTR_VALID, tango.AttrQuality.ATTR_WARNING


def start_gauges(site, instance="g", **classes):
    """Serve `vac/gauge/NAME` for each keyword, whose value is the class."""
    for name, tango_class in classes.items():
        site.add(tango_class, f"vac/gauge/{name}", f"alarm_source/{instance}", adminMode=None)
    return site.start(instance, module="tests.devices.alarm_source", env=LOOPBACK)


def start_handler(site, *rules, name=HANDLER, server="one", **properties):
    properties = {
        "Rules": list(rules) or None,
        "InputFailureDelay": 0.2,
        "StartupGrace": 0,
        "CommandTimeout": 25,
        **properties,
    }
    site.add("AlarmHandler", name, server, **properties)
    process = site.start(server)
    handler = site.proxy(name)
    handler.set_timeout_millis(30_000)
    return process, handler


def put(site, gauge, stamp=None, **values):
    """Set a gauge's attributes. None makes one INVALID."""
    proxy = site.proxy(f"vac/gauge/{gauge}")
    proxy.Set(json.dumps([(name, value, stamp) for name, value in values.items()]))


def expect(handler, tag, state, quality=None):
    def reached():
        found = handler.read_attribute(f"alarm{tag}")
        return found.value == state and quality in (None, found.quality)

    try:
        wait_until(reached)
    except AssertionError as error:
        known = (
            handler.standingAlarms,
            handler.elementAlarms,
            handler.healthInfo,
            handler.status(),
        )
        raise AssertionError(f"{tag} is not {state} {quality}: {known}") from error


def journal(handler, **query):
    return json.loads(handler.GetJournal(json.dumps(query)))


def data(handler, tag):
    return json.loads(handler.GetAlarmData(tag))
