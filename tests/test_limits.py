"""The figures of docs/reference/limits.md are true.

A row is either tried, at its figure and just past it, or compared with the constants behind it.
"""

import functools
import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from ska_elements.alarms.journal.store import parse_query as journal_query
from ska_elements.cli import main
from ska_elements.logs import consumer, recent
from ska_elements.protocols.mcs.mib_file import load_mib
from tests.harness import ROOT

UNITS = {"": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "days": 86400}


def figures(cell):
    found = re.findall(r"\b(\d[\d,]*)(?: (KiB|MiB|GiB|days))?", cell)
    return [int(digits.replace(",", "")) * UNITS[unit] for digits, unit in found]


PAGE = (ROOT / "docs/reference/limits.md").read_text()
ROWS = [(what, figures(cell)) for what, cell in re.findall(r"^\| (.+?) \| (.+?) \|", PAGE, re.M)]


def stated(start):
    [found] = [numbers for what, numbers in ROWS if what.startswith(start)]
    return found


def saved(name, text):
    Path(name).write_text(text)
    return Path(name)


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False).output


def facility(entry="class: Logger", name="a/b/c"):
    text = f"external: [x/*]\ndevices:\n  {name}: {{{entry}}}\n"
    return run("check", saved("f.yaml", text))


def device(kind, **properties):
    return facility(f"class: {kind}, properties: {json.dumps(properties)}")


def numbered(form, count):
    return [form.format(number) for number in range(count)]


def rules(text, name="r.txt"):
    return run("alarms", "check", saved(name, text))


def mib(entries):
    return load_mib(saved("mib.yaml", f"version: 1\nentries:\n{entries}"))


def includes(depth):
    mib("  A: int\n")
    name = "mib.yaml"
    for number in range(depth):
        name = saved(f"{number}.yaml", f"version: 1\ninclude: {name}\n")
    return load_mib(name)


# The start of a row: what meets an input of some size, and what it says if that is too large.
TRIED = {
    "Each field of a device": (lambda n: facility(name=f"a/b/{'x' * n}"), "not a device name"),
    "A whole device name": (
        lambda n: facility(name="/".join("x" * ((n - 2 + k) // 3) for k in range(3))),
        "not a device name",
    ),
    "A class, server, alias": (lambda n: facility(f"class: Logger, alias: {'x' * n}"), "alias"),
    "Devices in each of a master's": (
        lambda n: device("ElementMaster", Children=numbered("x/y/z{}", n)),
        "more than",
    ),
    "Resources of a subarray": (
        lambda n: device("Capability", CapType="A", Children=numbered("x/y/z{}", n)),
        "more than",
    ),
    "Capability types": (
        lambda n: device("ElementMaster", MaxCapabilities=numbered("T{}:1", n)),
        "more than",
    ),
    "Instances of a capability": (
        lambda n: device("ElementMaster", MaxCapabilities=[f"T:{n}"]),
        "between",
    ),
    "Lines of `ForwardedItems`": (
        lambda n: device("TelModel", StoredItems=numbered("name=a{};type=float64", n)),
        "more than",
    ),
    "Elements of an item": (
        lambda n: device("TelModel", StoredItems=[f"name=a;type=float64;shape={n}"]),
        "elements",
    ),
    "Records in an answer of `GetLogs`": (
        lambda n: recent.parse_query(json.dumps({"limit": n})),
        "from 1 to",
    ),
    "Records in one `Log`": (
        lambda n: len(consumer.from_fields(["1700000000000", "INFO", "a/b/c", "text", "", ""] * n)),
        "at most",
    ),
    "A formula": (lambda n: rules(f"tag=A;formula={'1 +'.ljust(n - 1)}1"), "at most"),
    "The window of `rate`": (lambda n: rules(f"tag=A;formula=rate(a/b/c/d, {n}) > 1"), "86400"),
    "A tag": (lambda n: rules(f"tag={'x' * n};formula=1"), "up to"),
    "A message, comment": (lambda n: rules(f"tag=A;formula=1;message={'x' * n}"), "more than"),
    "A Load string": (lambda n: rules("tag=A;formula=1;message=".ljust(n - 1) + "x"), "at most"),
    "A delay or other": (lambda n: rules(f"tag=A;formula=1;on_delay={n}s"), "366 days"),
    "Lines of a CSV file": (
        lambda n: rules("x\n" * (n - 1) + "tag,formula\nA,1\n", "r.csv"),
        "no header",
    ),
    "Lines of one CSV row": (
        lambda n: rules('tag,formula,message\nA,1,"' + "x\n" * (n - 1) + 'x"\n', "r.csv"),
        "lines",
    ),
    "Entries in an answer of `GetJournal`": (
        lambda n: journal_query(json.dumps({"limit": n})),
        "from 1 to",
    ),
    "The width of an entry": (lambda n: mib(f"  A: {{type: text, width: {n}}}\n"), "between"),
    "Includes within includes": (includes, "nested over"),
    "A MIB label": (lambda n: mib(f"  {'x' * n}: int\n"), "up to"),
    "`MaxPollRate`": (lambda n: device("McsBridge", MaxPollRate=n), "between"),
    "`RequestTimeout`": (lambda n: device("McsBridge", RequestTimeout=n), "between"),
    "Attributes in a plot of the archive": (
        lambda n: run("archive", "plot", "--database", "a.sqlite", *numbered("a/b/c/x{}", n)),
        "room for",
    ),
}

# The start of a row: a package or module, and the constants in it that are the row's figures.
COMPARED = {
    "A facility, rule or MIB file": "parsing MAX_FILE_BYTES",
    "Nesting in a YAML": "parsing/yaml_reader MAX_DEPTH",
    "Keys and values": "parsing MAX_NODES",
    "A command's JSON": "parsing/documents MAX_CHARACTERS MAX_DEPTH",
    "Errors in one check": "facility MAX_ERRORS",
    "All the text files": "facility MAX_FILE_BYTES",
    "A server's log": "facility MAX_LOG_BYTES",
    "Events that a device has yet": "runtime/publish/publisher MAX_EVENTS MAX_BYTES",
    "Events that a device has received": "runtime/subscribe MAX_BACKLOG MAX_BYTES",
    "Events waiting for one client": "runtime/publish/backlog MAX_BYTES",
    "Arrays and strings waiting": "runtime MAX_BYTES_STOPPED STOPPED_AFTER",
    "Lag behind": "runtime MAX_LAG",
    "Queued commands": "model MAX_QUEUED",
    "Aborted commands": "model MAX_RUNNING",
    "Results in": "model MAX_FINISHED",
    "How far ahead": "model MAX_DELAY",
    "Devices that are switched": ". MAX_THREADS",
    "A string item": "telmodel MAX_TEXT",
    "One update": "telmodel MAX_REQUEST",
    "Pending updates": "telmodel MAX_PENDING",
    "Records waiting for one": "logs CAPACITY",
    "A log message": "logs MAX_MESSAGE",
    "A syslog message": "logs MAX_DATAGRAM MAX_LINE",
    "A device's log files": "logs COUNT MAX_BYTES",
    "Text that a Logger": "logs MAX_TEXT",
    "A Logger's file": "logs MAX_STORED_BYTES",
    "Text in an answer": "logs MAX_PAGE_TEXT",
    "A Logger's `ElementMasters`": "devices/logger MAX_ELEMENTS",
    "Nesting in a formula": "formula MAX_DEPTH",
    "Attributes or devices that one": "runtime MAX_MATCHES",
    "Rules in a file": "alarms MAX_ALARMS",
    "Rules' commands": "devices/alarm_handler MAX_WAITING",
    "Lines of the attribute": "alarms ELETTRA_LINES",
    "Inputs recorded": "alarms MAX_RECORDED_INPUTS",
    "Journal entries waiting": "alarms/journal MAX_WAITING",
    "Annunciations": "alarms MAX_RESTORED",
    "An attribute's full name": "archive LONGEST_NAME",
    "An archived string": "archive LONGEST_STRING",
    "An archived array": "archive MOST_ELEMENTS",
    "An encoded value": "archive LONGEST_BLOB",
    "Rows in an answer": "devices/archiver MAX_ANSWER_ROWS",
    "Points of a reduced": "archive MOST_POINTS",
    "Operations that become": "devices/bridge MAX_OPERATIONS",
    "Log messages from": "devices/bridge LOG_RATE LOG_BURST",
    "Informs of one": "protocols/katcp MOST_INFORM_BYTES",
    "Requests awaiting": "protocols/katcp MOST_PENDING",
    "A SECoP message": "protocols/secop MAX_MESSAGE",
    "Nested types": "protocols/secop MAX_DEPTH",
    "Members of an enum": "protocols/secop MAX_LABELS",
    "The name of a module": "protocols/secop MAX_NAME",
    "An MCS message": "protocols/mcs MAX_MESSAGE",
    "Entries of a MIB": "protocols/mcs MAX_ENTRIES",
    "Patterns and ranges": "protocols/mcs MAX_PATTERNS",
    "A delay-line message": "protocols/delayline MAX_MESSAGE MAX_DEPTH",
    "Connections, and": "protocols/delayline MAX_CONNECTIONS",
    "Attributes of a delay line": "protocols/delayline MAX_POINTS",
    "An identifier or label": "protocols/delayline MAX_NAME",
    "Labels of each type": "protocols/delayline MAX_LABELS",
    "Fault names": "protocols/delayline MAX_NAMES",
    "Events from one video": "protocols/delayline MAX_FRAMES",
    "A recording": "protocols/delayline MAX_SECONDS",
    "Rows of `DL_CMD`": "protocols/delayline JOURNAL_ROWS",
    "Items in a table": "protocols/delayline MAX_ITEMS",
    "Records waiting for the disk": "protocols/delayline MAX_BACKLOG",
    "A pause in a replay": "protocols/delayline MAX_PAUSE",
    "A gzip file": "protocols/delayline MAX_UNPACKED",
    "Rendering a template": "parsing MAX_SECONDS MAX_MEMORY",
    "Devices shown": "console MAX_DEVICES",
    "Open pages": "console MAX_TABS",
    "Actions under way": "console MAX_ACTIONS",
    "The size of an action": "console MAX_ACTION_BYTES",
    "The age of the page": "console MAX_ACTION_DELAY",
    "Attributes in a plot of the console": "console MOST_LINES",
    "Alarms marked": "console/plotting MOST_MARKS _ENTRIES",
    "Archived rows of one attribute": "devices/archiver MAX_ANSWER_ROWS",
    "Rows of `archive export": "archive MOST_STEPS",
    "Rows in a report's": "reports MOST_ROWS",
    "Reports that a console": "console/report MAX_WAITING",
    "A facility for Helm": "facility MAX_OBJECT_BYTES",
    "The version of an": "observing _LONGEST_VERSION",
    "An imported pattern": "alarms MAX_ALTERNATIVES MAX_REPEATS",
    "The count in `Shard`": "archive MOST_SHARDS",
    "A gap that waits": "archive GIVEN_UP_AFTER",
    "Lines of `Notify`": "alarms MAX_ROUTES",
    "A mute": "alarms MAX_MUTE",
    "Panels in a plot": "cli MAX_PANELS",
}


@functools.cache
def sources():
    root = ROOT / "src/ska_elements"
    return {f"./{path.relative_to(root)}": path.read_text() for path in root.rglob("*.py")}


def constant(place, name):
    """Find a constant anywhere in a package, so that it can move between its modules."""
    defined = re.compile(rf"^(\w+, |\w+ = )*{name}\b[\w, ]* = ", re.M)
    inside = {path: text for path, text in sources().items() if place in path[: len(place) + 2]}
    paths = [path for path, text in inside.items() if name in text and defined.search(text)]
    assert len(paths) == 1, f"{place} defines {name} in {paths}"
    return getattr(importlib.import_module(f"ska_elements{paths[0][1:-3]}".replace("/", ".")), name)


@pytest.mark.parametrize("row", TRIED)
def test_input_is_taken_at_the_limit_and_refused_past_it(row, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attempt, refusal = TRIED[row]

    def answer(size):
        try:
            return str(attempt(size))
        except ValueError as error:
            return str(error)

    [limit] = stated(row)
    assert refusal not in answer(limit)
    assert refusal in answer(limit + 1)


@pytest.mark.parametrize("row", COMPARED)
def test_a_figure_is_that_of_the_source(row):
    place, *names = COMPARED[row].split()
    assert stated(row) == [constant(place, name) for name in names]


def test_every_row_with_a_figure_is_tried_or_compared():
    known = (*TRIED, *COMPARED)
    assert [what for what, numbers in ROWS if numbers and not what.startswith(known)] == []


@pytest.mark.system
def test_the_trials_of_growth_and_worst_inputs_still_run():
    command = [sys.executable, "-m", "benchmarks.limits", "--small"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
