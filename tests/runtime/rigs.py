"""Starting and steering the devices of tests.peers.rig."""

import json

import tango

from tests.harness import wait_until

MODULE = "tests.peers.rig"
VALID, INVALID, ALARM, _, WARNING = tango.AttrQuality


def start_rigs(site, count=1, server="one", **options):
    names = [f"test/{server}/{number}" for number in range(1, count + 1)]
    settings = {key: options.pop(key) for key in list(options) if key not in ("prefix", "env")}
    for name in names:
        site.add("Rig", name, server, **settings)
    process = site.start(server, MODULE, **options)
    return process, *(site.proxy(name) for name in names)


def define(rig, *points):
    rig.Define(json.dumps([{"name": p} if isinstance(p, str) else p for p in points]))


def put(rig, name, value, quality="VALID"):
    rig.Set(json.dumps([name, value, quality]))


def configure(proxy, name, **settings):
    """Set attribute properties as Jive does."""
    info = proxy.get_attribute_config(name)
    for key, value in settings.items():
        if key.startswith(("min_", "max_")):
            target = info.alarms
        else:
            target = info.events.arch_event if key.startswith("archive") else info.events.ch_event
        setattr(target, key, str(value))
    proxy.set_attribute_config(info)


def listening(site, rig, name, kind=tango.EventType.CHANGE_EVENT):
    """Subscribe, and return once events are known to arrive: the first can be lost."""
    events = site.events(f"{rig.dev_name()}/{name}", kind)
    probe = site.events(f"{rig.dev_name()}/note")
    wait_until(lambda: put(rig, "note", "probe") or len(probe.received) > 1)
    probe.close()
    return events
