"""A night of 1,000 s in a real archive and a real journal. Times are seconds after T0."""

import contextlib
import json

from ska_elements.alarms.journal import store
from ska_elements.alarms.lifecycle import Actor, AlarmState, Status
from ska_elements.model import AdminMode, HealthState, State
from ska_elements.model.observing import ObsState
from ska_elements.model.tasks import timestamp
from tests.archive.rig import T0, Rig

MARKUP = "<img src=x onerror=alert(1)>"
ENUMS = {"state": State, "healthstate": HealthState, "adminmode": AdminMode, "obsstate": ObsState}
_STATES = dict(zip("NAKRSDO", AlarmState, strict=True))


def _command(name, at, status, text):
    times = {"submitted_time": timestamp(T0 + at)}
    return json.dumps({"uid": name, "name": name, **times, "status": status, "result": [3, text]})


OLD, STOW = _command("On", -5, "COMPLETED", ""), _command("Stow", 310, "FAILED", "jammed")
EVENTS = [
    (-50, "lab/dish/1", {"state": "ON", "healthstate": "OK", "adminmode": "ONLINE"}),
    (-4, "lab/dish/1", {"healthinfo": [], "lrcfinished": [OLD]}),
    (100, "lab/dish/1", {"healthstate": "DEGRADED", "healthinfo": ["the fan is slow"]}),
    (
        200,
        "lab/sub/1",
        {"state": "ON", "obsstate": "READY", "currentconfiguration": '{"id":"M31"}'},
    ),
    (210, "lab/sub/1", {"obsstate": "SCANNING"}),
    (220, "lab/sub/1", {"obsstate": "PAUSED"}),
    (230, "lab/sub/1", {"obsstate": "SCANNING"}),
    (250, "lab/sub/1", {"obsstate": "READY"}),
    (260, "lab/sub/1", {"obsstate": "SCANNING"}),
    (300, "lab/dish/1", {"healthstate": "FAILED"}),
    (300.01, "lab/dish/1", {"healthinfo": [MARKUP]}),
    (305, "lab/sub/1", {"obsstate": "ABORTED"}),
    (320, "lab/dish/1", {"lrcfinished": [OLD, STOW]}),
    (400, "lab/dish/1", {"adminmode": "MAINTENANCE"}),
    (500, "lab/dish/1", {"adminmode": "ONLINE", "healthstate": "OK", "healthinfo": []}),
    (600, "lab/dish/1", {"state": None}),
    (650, "lab/dish/1", {"state": "ON"}),
    (800, "lab/sub/1", {"obsstate": "SCANNING"}),
]
ENTRIES = [
    (-900, "", "handler up"),
    (-800, "Gone", "rise", "NA"),
    (-790, "Gone", "ack", "AK", "day"),
    (-780, "Gone", "return", "KN"),
    (-100, "Old-one", "rise", "NA"),
    (10, "Wind", "rise", "NA"),
    (10, "Wind", "protection triggered", "AA", "", "its condition is true"),
    (11, "Wind", "actions failed", "AA", "", "no answer"),
    (14, "Wind", "protection confirmed", "AA"),
    (20, "Wind", "return", "AR"),
    (30, "Wind", "rise", "RA"),
    (70, "Wind", "ack", "AK", "night"),
    (80, "Wind", "return", "KN"),
    (80, "Wind", "protection ended"),
    (100, "Door", "rise", "NA"),
    (110, "Door", "shelve", "AS", "night", "for 600 s"),
    (700, "", "handler down", "NN", "", "it was stopped"),
    (760, "", "handler up"),
    (1100, "Door", "unshelve", "SK", "day"),
]


def write_archive(folder, events=EVENTS, heard_until=900):
    kinds = dict.fromkeys(ENUMS, "scalar_devenum_ro") | {
        "healthinfo": "array_devstring_ro",
        "lrcfinished": "array_devstring_ro",
    }
    with Rig(str(folder / "a.db"), folder / "spool") as rig:
        for at, device, values in events:
            for attribute, value in values.items():
                name, enum = f"{device}/{attribute}", ENUMS.get(attribute)
                labels = [each.name for each in enum or ()]
                rig.track(name, kinds.get(attribute, "scalar_devstring_ro"), labels=labels)
                if value is None:
                    rig.lose(name, at, "it cannot be reached")
                else:
                    rig.hear(name, enum[value] if enum else value, at)
        rig.write(heard_until)
    return rig.url


def record(at, tag, event, states="NN", user="", detail=""):
    before, state = (_STATES[letter] for letter in states)
    return store.JournalRecord(T0 + at, tag, event, before, state, "high", Actor(user), detail)


def write_journal(folder, entries=ENTRIES, most=10**6, alive=2000):
    path = folder / "lab@elt@alarms.alarms.sqlite"
    facts = {("handler", "alive"): T0 + alive}
    with contextlib.closing(store.open_for_writing(path)) as connection:
        if any(entry[1] == "Old-one" for entry in entries):
            facts["status", "old_one"] = Status(AlarmState.ALARM)
        store.write(connection, [record(*entry) for entry in entries], facts, most, 0)
    return path
