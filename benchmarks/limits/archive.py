"""What an Archiver is given to store and is asked for, with a real spool and SQLite archive."""

from types import SimpleNamespace

import numpy as np

from benchmarks.limits.page import limit
from benchmarks.limits.trials import AT_END, Cut, Refusal, letters, scratch
from ska_elements.archive import catalogue, reader
from ska_elements.archive.database import ArchiveError
from ska_elements.archive.expiry import Lifetime
from ska_elements.archive.selection import Pattern, Selection
from ska_elements.devices.archiver.device import MAX_ANSWER_ROWS
from ska_elements.devices.archiver.sources import Sources
from ska_elements.parsing.times import parse_duration
from tests.archive.rig import FACILITY, T0, Rig

_DEVICE = "lab/a/1"
_WIDTH = 1000
_SPOOL = 10**6


def _rig(**options):
    folder = scratch()
    return AT_END.enter_context(Rig(f"sqlite://{folder}/a.sqlite", folder / "spool", **options))


def _stored(kind, value):
    rig = _rig()
    rig.track("x", kind)
    rig.hear("x", value, 1)
    return rig.read("x")


def _error_of(kind):
    return lambda value: _stored(kind, value).error[0]


def _kept_of_error(text):
    rig = _rig()
    rig.lose("x", 1, text)
    return len(rig.read("x").error[0])


def _filled(elements):
    rig = _rig()
    rig.track("x", "array_devdouble_ro")
    for at, start in enumerate(range(0, elements, _WIDTH)):
        rig.hear("x", np.ones(min(_WIDTH, elements - start)), at + 1)
    rig.write()
    return rig


def _history(rig, points=None):
    listing = catalogue.look_up(rig.db, f"{_DEVICE}/x", FACILITY)
    try:
        return len(reader.fetch(rig.db, listing, T0, None, points, MAX_ANSWER_ROWS)["time"])
    except ArchiveError as error:
        return error


def _selection():
    return Selection([Pattern.parse("*")], [], FACILITY)


def _names(longest):
    """Attributes whose full names have every length up to one."""
    return dict.fromkeys(map(letters, range(1, longest - len(f"{FACILITY}{_DEVICE}"))), "")


def _longest_chosen(labels):
    return max(map(len, _selection().choose(FACILITY, _DEVICE, labels)))


def _followed(labels):
    """Tango's side only takes the subscriptions, since no one device has so many attributes."""
    names = []
    subscriber = SimpleNamespace(watch_samples=lambda name, *_: names.append(name))
    sources = Sources(None, subscriber, _rig().recorder, _selection(), FACILITY)
    sources._follow_attributes(FACILITY, _DEVICE, labels)
    assert "not archived in full" in str(sources.problems)
    return len(names)


def _spooled(size):
    rig = _rig(limit=_SPOOL)
    rig.track("x", "scalar_devstring_ro")
    for at in range(1, size // _WIDTH + 2):
        rig.hear("x", str(at).ljust(_WIDTH), at)
        if at % 10 == 0:
            rig.recorder.flush(T0 + at)
    assert rig.recorder.lost
    assert rig.recorder.problem == "the spool is full"
    return rig.spool.size


TRIALS = [
    Cut(
        "archive, a spool of 1 MB",
        limit("devices.archiver", _SPOOL),
        int,
        _spooled,
        far=100,
        keeps=range(_SPOOL, _SPOOL + 20 * _WIDTH),
    ),
    Cut(
        "archive, attributes",
        limit("devices.archiver_sources.MAX_ATTRIBUTES"),
        lambda n: {f"a{k}": "" for k in range(n)},
        _followed,
        far=3,
    ),
    Cut("archive, name", limit("archive.schema.LONGEST_NAME"), _names, _longest_chosen),
    Cut(
        "archive, string",
        limit("archive.schema.LONGEST_STRING"),
        letters,
        lambda text: len(_stored("scalar_devstring_ro", text).value[0]),
        far=1000,
    ),
    Cut(
        "archive, error", limit("archive.schema.LONGEST_ERROR"), letters, _kept_of_error, far=10_000
    ),
    Refusal(
        "archive, array",
        limit("archive.encoding.MOST_ELEMENTS"),
        np.ones,
        _error_of("array_devdouble_ro"),
        "more than 65536 elements",
        far=100,
    ),
    Refusal(
        "archive, encoded value",
        limit("archive.schema.LONGEST_BLOB"),
        lambda n: ("raw", bytes(n)),
        _error_of("scalar_devencoded_ro"),
        "more than 65535 bytes",
        far=1000,
    ),
    Refusal(
        "archive, rows of an answer",
        limit("devices.archiver.MAX_ANSWER_ROWS"),
        _filled,
        _history,
        "too many rows",
        far=3,
    ),
    Refusal(
        "archive, points",
        limit("archive.reader.MOST_POINTS"),
        lambda n: (_filled(1), n),
        lambda given: _history(*given),
        "from 1 to 10000",
        far=10_000,
    ),
    Refusal(
        "archive, time to live",
        limit("archive.expiry._LONGEST", limit("archive.expiry._LONGEST").size // 86400),
        "* = {}d".format,
        Lifetime.parse,
        "to 1000y",
        far=1000,
    ),
    Refusal(
        "archive, typed duration",
        limit("parsing.times._LONGEST_TEXT"),
        lambda n: "1.".ljust(n - 1, "0") + "h",
        parse_duration,
        "not a duration",
        far=10_000,
    ),
]
