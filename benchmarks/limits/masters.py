"""A master's children, its pool, and the other lists of devices in properties."""

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, numbered, saved
from ska_elements.facility.check import check_file
from ska_elements.model import AdminMode, HealthState
from ska_elements.model.rollup import Child, roll_up
from ska_elements.observing.pool import Booking, Holdings, Pool, capability_limit


def _listing(kind, name, form="x/y/z@", more=""):
    def make(count):
        entry = f"class: {kind}, properties: {{{more}{name}: [{numbered(form, count, ', ')}]}}"
        return saved("a.yaml", f"external: [x/*]\ndevices:\n  a/b/c: {{{entry}}}\n")

    return make


def _errors(path):
    return [found.text for found in check_file(path).findings if found.is_error]


def _assigned(names):
    modes = dict.fromkeys(names, AdminMode.ONLINE)
    Holdings("a/sub/1", Pool(modes)).take(Booking(tuple(names)), modes)


def _lines_shown(lines):
    health = roll_up([Child("a/b/c", health=HealthState.DEGRADED, info=tuple(lines))])
    return sum("reason" in line for line in health.reasons)


_DEVICES, _RESOURCES = limit("devices.master.MAX_DEVICES"), limit("model.pool.MAX_RESOURCES")
_ITEMS = limit("devices.telmodel.MAX_ITEMS")
TRIALS = [
    Refusal(
        "master, children",
        _DEVICES,
        _listing("ElementMaster", "Children"),
        _errors,
        "more than 4,096",
    ),
    Refusal(
        "master, resources",
        _DEVICES,
        _listing("ElementMaster", "Resources"),
        _errors,
        "more than 4,096",
    ),
    Cut(
        "master, a child's reasons",
        limit("model.rollup._LINES_PER_CHILD"),
        lambda n: numbered("reason@ ", n).split(),
        _lines_shown,
        far=100,
    ),
    Refusal(
        "pool, a subarray's resources",
        _RESOURCES,
        lambda n: numbered("x/y/z@ ", n).split(),
        _assigned,
        "at most 512",
        far=100,
    ),
    Refusal(
        "pool, a capability's children",
        _RESOURCES,
        _listing("Capability", "Children", more="CapType: A, "),
        _errors,
        "more than 512",
    ),
    Refusal(
        "pool, capability types",
        limit("model.pool.MAX_TYPES"),
        _listing("ElementMaster", "MaxCapabilities", '"T@:1"'),
        _errors,
        "more than 100",
        far=100,
    ),
    Refusal(
        "pool, instances",
        limit("model.pool.MAX_INSTANCES"),
        "A:{}".format,
        capability_limit,
        "between 0 and 65535",
        far=10_000,
    ),
    Refusal(
        "model, stored items",
        _ITEMS,
        _listing("TelModel", "StoredItems", "name=a@;type=float64"),
        _errors,
        "more than 1000",
    ),
    Refusal(
        "model, masters", _ITEMS, _listing("TelModel", "ElementMasters"), _errors, "more than 1000"
    ),
]
