"""Real devices, whose server is the process that is capped."""

import os
import time

from benchmarks.limits import server
from benchmarks.limits.page import limit
from benchmarks.limits.trials import AT_END, Cut, Refusal, Served, letters, numbered, saved
from tests.harness import Site, wait_until
from tests.runtime.rigs import define, put

_NAME = "a/b/c"
_PATIENCE = 300


def _site():
    site = AT_END.enter_context(Site(saved("empty", "").parent))
    os.environ["TANGO_HOST"] = site.tango_host
    return site


def _served(site, kind, size, module=None):
    site.add(kind, _NAME)
    process, proxy = site.start(module=module), site.proxy(_NAME)
    proxy.set_timeout_millis(1000 * _PATIENCE)
    return Served(process.pid, proxy, size)


def _rig(size):
    return _served(_site(), "Overdone", size, server.__name__)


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
    wait_until(lambda: count() and bridge.proxy.connected, _PATIENCE)
    return count()


def _logger(count):
    site = _site()
    logger = _served(site, "Logger", count)
    site.configure(_NAME, ElementMasters=numbered("x/y/z@ ", count).split())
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
        _rig,
        _attributes,
        far=200,
    ),
    Cut(
        "device, lines of healthInfo",
        limit("devices.element_display._HEALTH_LINES"),
        _rig,
        _health_lines,
        far=100,
    ),
    Refusal(
        "device, a timestamp",
        limit("runtime.signal._LAST_SECOND"),
        _rig,
        _stamped,
        "on arrival",
        far=10**100,
    ),
    Cut(
        "device, a bridge's commands",
        limit("devices.bridge.MAX_OPERATIONS"),
        lambda n: _served(_site(), "Operated", n, server.__name__),
        _commands,
        far=100,
    ),
    Cut("device, a description", _TEXT, _rig, _text("description"), far=100),
    Cut("device, a unit", _TEXT, _rig, _text("unit"), far=100),
    Cut(
        "device, attributes in Status",
        limit("runtime.signals._NAMED_IN_STATUS"),
        _rig,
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
