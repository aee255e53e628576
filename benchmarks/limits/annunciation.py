"""What an alarm handler shows, journals and sends when it has too much of something."""

import logging
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np

from benchmarks.limits.page import limit
from benchmarks.limits.trials import AT_END, Cut, Refusal, letters, numbered, saved
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.writer import Journal
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.devices.alarm_handler import commands as alarm_commands
from ska_elements.formula.cell import Cell
from ska_elements.model import Reading
from ska_elements.runtime.subscribe.inputs import Inputs
from tests.alarms.rig import Rig


def _rules(formula):
    return lambda count: numbered(f"tag=A@;formula={formula} ", count).split()


def _loaded(rules):
    rig = Rig(*rules)
    assert "at most 20,000" in str(rig.read("ruleErrors"))
    return len(rig.engine.alarms)


def _legacy_lines(rules):
    rig = Rig(*rules)
    rig.set("a", 1)
    return len(rig.read("alarm"))


def _reasons(rules):
    return sum(line.startswith("not loaded") for line in Rig(*rules).health["rules"].reasons)


def _recorded_inputs(count):
    rig = Rig(f"tag=A;formula={numbered('d/f/a@/x', count, ' and ')}")
    for number in range(count):
        rig.set(f"a{number}", 1)
    return max(len(entry.inputs) for entry in rig.journal.entries)


def _shown(value):
    return len(store.described(Reading(value, 0))["value"])


def _journalled(count):
    """All the entries come before the thread that writes them."""
    logging.disable()
    journal = Journal(saved("journal", ""), 10 * count, 1e6)
    for number in range(count):
        journal.record(
            store.JournalRecord(1.8e9 + number, "A", "raised", *list(AlarmState)[:2], "low")
        )
    journal.start(lambda progress: None)
    AT_END.callback(journal.close)
    assert not journal.flush(300)
    with store.reading(journal.path) as connection:
        return connection.execute("SELECT COUNT(*) FROM journal").fetchone()[0]


def _commands_waiting(count):
    logging.disable()
    dropped = []
    runner = alarm_commands.CommandRunner(logging.getLogger(), lambda *end: dropped.append(end))
    with mock.patch.object(alarm_commands, "start_thread"):
        for _ in range(count):
            runner.run("A", "a/b/c/Stop", "")
    return count - len(dropped)


def _stored(times, most=10**9):
    """Give a journal that has been told of a rise at each of these times."""
    journal = Journal(saved("journal", ""), most, 400)
    journal.start(lambda progress: None)
    AT_END.callback(journal.close)
    for number, moment in enumerate(times, 1):
        journal.record(
            store.JournalRecord(moment, "A", "raise", AlarmState.NORMAL, AlarmState.ALARM, "low")
        )
        if number % 10_000 == 0 or number == len(times):
            assert not journal.flush(300)
    return journal


def _moments(count):
    now = time.time()
    return [now - (count - number) / 100 for number in range(count)]


def _newest_kept(times, most=10**9):
    with store.reading(_stored(times, most).path) as connection:
        kept = [row[0] for row in connection.execute("SELECT time FROM journal ORDER BY id")]
    assert kept == times[-len(kept) :]
    return len(kept)


def _closed(count):
    journal = _stored(times := _moments(count))
    journal.close()
    return journal.path, times


def _newest_restored(given):
    path, times = given
    restored = [entry.time for entry in Journal(path, 10**9, 400).restore(times[0])[1]]
    assert restored == times[-len(restored) :]
    return len(restored)


def _one_a_day(days):
    return [time.time() - 86400 * (day + 0.5) for day in reversed(range(days))]


def _many_inputs(count):
    names = numbered("d/f/a@/x ", count).split()
    return [
        f"tag=A{at};formula=any({','.join(names[at : at + 400])})" for at in range(0, count, 400)
    ]


def _listed_inputs(rules):
    rig = Rig(*rules)
    assert len(rig.read("eventSummary")) == len(rig.read("eventList"))
    return len(rig.read("eventList"))


def _pattern(name):
    """Tango's side only takes the subscriptions, since it would take minutes to set them up."""
    feed = SimpleNamespace(labels=())
    subscriber = SimpleNamespace(watch=lambda *_: feed, watch_attributes=lambda *_: feed)
    inputs = Inputs(subscriber, SimpleNamespace(soon=lambda *_: None))
    with mock.patch("ska_elements.runtime.subscribe.inputs.start_thread"):
        inputs.listen(name, None, lambda cell: None)
    return inputs, inputs._patterns[name]


def _matched_attributes(names):
    inputs, pattern = _pattern("d/f/a/*")
    inputs._listed(inputs._watched["d/f/a"], tuple(names))
    inputs._rematch(pattern)
    assert "more than 10,000 attributes" in pattern.cell.value.reason
    return len(pattern.cell.members)


def _matched_devices(names):
    inputs, pattern = _pattern("d/f/*/x")
    for found in (names[:1], names):
        inputs._found("d/f/*", set(found), "")
    inputs._rematch(pattern)
    return pattern.cell.value.reason


def _samples_in_a_window(count):
    cell = Cell("d/f/a/x")
    history = cell.history(1, 0)
    for number in range(count):
        cell.take(Reading(float(number), 0), (), number / count)
    assert len(history) < count
    return len(history)


_MATCHES = limit("runtime.inputs.MAX_MATCHES")
TRIALS = [
    Cut(
        "handler, lines of eventList",
        limit("alarms.names.MAX_INPUTS"),
        _many_inputs,
        _listed_inputs,
        far=2,
    ),
    Cut("pattern, attributes", _MATCHES, lambda n: numbered("x@ ", n).split(), _matched_attributes),
    Refusal(
        "pattern, devices",
        _MATCHES,
        lambda n: numbered("d/f/a@ ", n).split(),
        _matched_devices,
        "more than 10,000 devices",
    ),
    Cut(
        "rate, samples",
        limit("formula.cell._SAMPLES_PER_WINDOW"),
        int,
        _samples_in_a_window,
        far=1000,
        keeps=range(100, 203),
    ),
    Cut(
        "journal, 1,000 entries kept",
        limit("devices.alarm_handler", 1000),
        _moments,
        lambda times: _newest_kept(times, 1000),
        far=100,
    ),
    Cut(
        "journal, 400 days kept",
        limit("devices.alarm_handler", 400),
        _one_a_day,
        _newest_kept,
    ),
    Cut(
        "journal, rises read back",
        limit("alarms.journal_file.MAX_RESTORED"),
        _closed,
        _newest_restored,
        far=5,
    ),
    Cut(
        "handler, alarms",
        limit("alarms.names.MAX_ALARMS", row="Alarms of"),
        _rules("0"),
        _loaded,
        far=2,
    ),
    Cut(
        "handler, lines of alarm",
        limit("alarms.lists.LEGACY_LINES"),
        _rules("d/f/a/x"),
        _legacy_lines,
        far=5,
    ),
    Cut(
        "handler, lines of ruleErrors",
        limit("alarms.handler", 1000),
        _rules("("),
        lambda rules: len(Rig(*rules).read("ruleErrors")),
    ),
    Cut("handler, reasons", limit("alarms.handler._NAMED"), _rules("("), _reasons, far=100),
    Cut(
        "handler, commands waiting",
        limit("devices.alarm_commands.MAX_WAITING"),
        int,
        _commands_waiting,
    ),
    Cut(
        "journal, inputs of an entry",
        limit("alarms.alarm.MAX_RECORDED_INPUTS"),
        int,
        _recorded_inputs,
        far=8,
    ),
    Cut(
        "journal, an input's array",
        limit("alarms.store._MAX_ELEMENTS"),
        np.ones,
        _shown,
        far=100_000,
    ),
    Cut("journal, an input's text", limit("alarms.store._MAX_TEXT"), letters, _shown, far=10_000),
    Cut("journal, entries waiting", limit("alarms.journal.MAX_WAITING"), int, _journalled),
    Refusal(
        "journal, entries asked for",
        limit("alarms.store.MAX_PAGE"),
        '{{"limit": {}}}'.format,
        store.parse_query,
        "from 1 to 5000",
        far=10**9,
    ),
]
