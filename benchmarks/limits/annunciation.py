"""What an alarm handler shows, journals and sends when it has too much of something."""

import logging
from unittest import mock

import numpy as np

from benchmarks.limits.page import limit
from benchmarks.limits.trials import AT_END, Cut, Refusal, letters, numbered, saved
from ska_elements.alarms import store
from ska_elements.alarms.journal import Journal
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.devices import alarm_commands
from ska_elements.model import Reading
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
        journal.record(store.Entry(1.8e9 + number, "A", "raised", *list(AlarmState)[:2], "low"))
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


TRIALS = [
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
