"""Real devices, whose server is the process that is capped."""

import time

from benchmarks.limits import server
from benchmarks.limits.page import limit
from benchmarks.limits.sites import NAME, PATIENCE, new_rig, new_site, served
from benchmarks.limits.trials import Cut, Refusal, letters, numbered
from tests.harness import wait_until
from tests.runtime.rigs import define, put


def _attributes(rig):
    define(rig.proxy, *numbered("p@ ", rig.size).split())
    wait_until(lambda: "the limit is" in rig.proxy.status())
    return sum(name[0] == "p" and name[1:].isdigit() for name in rig.proxy.get_attribute_list())


def _text(key):
    def kept(rig):
        define(rig.proxy, {"name": "p", key: letters(rig.size)})
        return len(getattr(rig.proxy.get_attribute_config("p"), key))

    return kept


def _named_in_status(rig):
    names = numbered("hot@ ", rig.size).split()
    define(rig.proxy, *names)
    for name in names:
        put(rig.proxy, name, 1, "ALARM")
    wait_until(lambda: " more" in rig.proxy.status())
    return rig.proxy.status().count("hot")


def _health_lines(rig):
    rig.proxy.Complain(rig.size)
    return len(wait_until(lambda: rig.proxy.healthInfo))


def _stamped(rig):
    before = time.time()
    rig.proxy.Stamp(rig.size)
    stamp = rig.proxy.read_attribute("level").time.totime()
    return "on arrival" if before <= stamp <= time.time() else stamp


def _commands(bridge):
    def count():
        return sum(name.startswith("op") for name in bridge.proxy.get_command_list())

    bridge.proxy.Offer(bridge.size)
    bridge.proxy.Init()
    wait_until(lambda: count() and bridge.proxy.connected, PATIENCE)
    return count()


def _logger(count):
    site = new_site()
    logger = served(site, "Logger", count)
    site.configure(NAME, ElementMasters=numbered("x/y/z@ ", count).split())
    return logger


def _restarted(device):
    device.proxy.Init()
    wait_until(lambda: device.proxy.state().name == "FAULT")
    return device.proxy.status()


_TEXT = limit("runtime.definitions._LONGEST_TEXT")
TRIALS = [
    Cut(
        "device, dynamic attributes (limit lowered to 1,000)",
        limit("runtime.dynamic.MAX_POINTS", server.POINTS),
        new_rig,
        _attributes,
        far=200,
    ),
    Cut(
        "device, lines of healthInfo",
        limit("devices.element_display._HEALTH_LINES"),
        new_rig,
        _health_lines,
        far=100,
    ),
    Refusal(
        "device, a timestamp",
        limit("runtime.signal._LAST_SECOND"),
        new_rig,
        _stamped,
        "on arrival",
        far=10**100,
    ),
    Cut(
        "device, a bridge's commands",
        limit("devices.bridge.MAX_OPERATIONS"),
        lambda n: served(new_site(), "Operated", n),
        _commands,
        far=100,
    ),
    Cut("device, a description", _TEXT, new_rig, _text("description"), far=100),
    Cut("device, a unit", _TEXT, new_rig, _text("unit"), far=100),
    Cut(
        "device, attributes in Status",
        limit("runtime.signals._NAMED_IN_STATUS"),
        new_rig,
        _named_in_status,
    ),
    Refusal(
        "device, a Logger's masters",
        limit("devices.logger.MAX_ELEMENTS"),
        _logger,
        _restarted,
        "more than 1024",
        far=3,
    ),
]
