"""What the command line prints, plots and waits for."""

import contextlib
import io
import re
import socket
from unittest import mock

from click.testing import CliRunner

from benchmarks.limits.page import limit
from benchmarks.limits.recorder import log, recorded, status
from benchmarks.limits.trials import AT_END, Cut, Refusal, Wait, letters, numbered, scratch, timing
from ska_elements.cli import main
from ska_elements.cli.instrument import print_snapshot
from ska_elements.cli.status import print_reports
from ska_elements.facility.survey import Report
from ska_elements.model import DataType, Description, Point, Reading
from ska_elements.protocols.delayline.fits.records import CommandRecord
from ska_elements.protocols.delayline.messages import LogType
from ska_elements.protocols.snapshot import Snapshot


def _run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False).output


def _printed(show, what):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        show(what)
    return output.getvalue()


def _reasons(lines):
    return _printed(print_reports, [Report("a/b/c", reasons=tuple(lines))]).count("reason")


def _value(text):
    snapshot = Snapshot()
    snapshot.description = Description((Point("a", DataType.STRING),))
    snapshot.readings = {"a": Reading.now(text)}
    return max(map(len, _printed(print_snapshot, snapshot).split()))


def _mute_instrument():
    """Its queue of connections is full, so the next one is neither accepted nor refused."""
    listener = AT_END.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
    AT_END.enter_context(socket.create_connection(listener.getsockname()))
    return "{}:{}".format(*listener.getsockname())


def _archive_plot(names):
    return _run("archive", "plot", "--database", f"sqlite://{scratch()}/a.sqlite", *names)


def _panels(path):
    from matplotlib.figure import Figure

    with mock.patch.object(Figure, "savefig", autospec=True, wraps=Figure.savefig) as save:
        assert "choose with --item" in _run("delayline", "plot", path, "-o", scratch() / "a.png")
    return len(save.call_args.args[0].axes)


def _eventful(count):
    """Each is named for how far it is from the last."""
    records = []
    for age in reversed(range(count)):
        records += [log(f"remark{age}"), log(f"Stall{age}: bad", LogType.FAULT)]
        records.append(CommandRecord(1e9, "A", count - age, f"Halt{age}"))
    return recorded(records)[0]


def _listed(path):
    output = _run("delayline", "show", path)
    [ages] = {tuple(re.findall(rf"{word}(\d+)", output)) for word in ("remark", "Stall", "Halt")}
    assert ages[-1] == "0"
    return len(ages)


TRIALS = [
    Cut(
        "status, reasons",
        limit("cli.status._MOST_REASONS"),
        lambda n: numbered("reason@ ", n).split(),
        _reasons,
        far=200,
    ),
    Cut("probe, a value", limit("cli.instrument._LONGEST_VALUE"), letters, _value, far=100_000),
    Wait(
        "probe, --timeout 2",
        limit("cli.instrument", 2),
        _mute_instrument,
        timing(lambda address: _run("probe", "secop", address, "--timeout", 2), "in 2 s"),
    ),
    Refusal(
        "archive plot, attributes",
        limit("cli.archive._MOST_PANELS"),
        lambda n: numbered("a/b/c/x@ ", n).split(),
        _archive_plot,
        "room for 12",
        far=100,
    ),
    Cut(
        "delayline plot, panels",
        limit("cli.delayline_logs.MAX_PANELS"),
        lambda n: recorded([status(numbered("x@ ", n).split())])[0],
        _panels,
        far=100,
    ),
    Cut("delayline show, rows", limit("cli.delayline_logs._LISTED"), _eventful, _listed, far=100),
]
