"""An Archiver beside a plain Tango device, and what it has stored."""

import json

import numpy as np
import tango

from ska_elements import archive
from tests.harness import wait_until
from tests.peers.typed import ENCODED, VALUES

ARCHIVER, SOURCE = "lab/elt/archiver", "lab/typed/1"
TYPED = [
    f"{form}_{kind.lower()}_{access}"
    for kind in VALUES
    for form in ("scalar", "array")
    for access in ("ro", "rw")
] + ["scalar_devencoded_ro", "scalar_devencoded_rw"]


def start_source(site, name=SOURCE):
    instance = name.replace("/", "-")
    site.add("Typed", name, server=f"Typed/{instance}")
    return site.start(instance, module="tests.peers.typed"), site.proxy(name)


def push(source, *event):
    source.Push(json.dumps(event))


def stored(url, name, condition=len, **options):
    """Wait until an attribute's history meets a condition."""
    last = None

    def met():
        nonlocal last
        try:
            last = archive.read(url, name if "/" in name else f"{SOURCE}/{name}", **options)
        except archive.ArchiveError as error:
            last = error
            return False
        return len(last) and condition(last)

    try:
        wait_until(met)
    except AssertionError:
        raise AssertionError(f"{name} has not been stored as expected: {last}") from None
    return last


def ends_with(value):
    return lambda history: history.value.tolist()[-1] == value


def hear_events(url, source, name="level"):
    """Wait until events arrive, since ZeroMQ drops those sent while it connects."""

    def heard():
        push(source, name, -1)
        push(source, name, 0)
        return -1 in stored(url, name).value.tolist()

    wait_until(heard)


def expected(name):
    """The value and set point of one of TYPED, once `write_set_points` has run."""
    form, kind, access = name.split("_")
    if kind == "devencoded":
        value, set_point = ENCODED, b"set"
    else:
        pair = next(pair for each, pair in VALUES.items() if each.lower() == kind)
        value, set_point = pair if form == "scalar" else (pair, [*pair[::-1], pair[0]])
    return value, set_point if access == "rw" else None


def write_set_points(source):
    for name in TYPED:
        if (set_point := expected(name)[1]) is not None:
            source.write_attribute(name, ("raw", set_point) if "encoded" in name else set_point)


def assert_every_type_is_stored(url):
    def plain(item):
        return item.tolist() if isinstance(item, np.ndarray) else item

    for name in TYPED:
        history = stored(url, name)
        last = history.value.tolist()[-1], history.set_point.tolist()[-1]
        assert tuple(map(plain, last)) == expected(name), name
    assert {name: archive.names(url, f"*/{name}").popitem()[1] for name in TYPED} == {
        name: name for name in TYPED
    }
    assert stored(url, "image").value[0].tolist() == [[1, 2, 3], [4, 5, 6]]
    assert stored(url, "scalar_devenum_ro").labels == ("low", "middle", "high")
    assert stored(url, "state").labels[int(tango.DevState.FAULT)] == "FAULT"
