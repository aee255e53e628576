"""The names, counts and rates that a KATCP, SECoP or MCS instrument can overdo."""

import asyncio
import logging
from types import SimpleNamespace
from unittest import mock

from benchmarks.fuzz.wire import Transport
from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, letters, numbered, saved
from ska_elements.devices.bridge import sink as bridge_sink
from ska_elements.model import Health, HealthState, Quality
from ska_elements.model.identifiers import Names
from ska_elements.protocols.katcp import sensors
from ska_elements.protocols.katcp.health import Faults
from ska_elements.protocols.katcp.informs import Informs
from ska_elements.protocols.katcp.link import NotSentError
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.mcs import codec as mcs
from ska_elements.protocols.mcs import link as mcs_link
from ska_elements.protocols.mcs.client import McsClient
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.options import Options as McsOptions
from ska_elements.protocols.mcs.simulator import simulate
from ska_elements.protocols.mcs.subsystem import Subsystem
from ska_elements.protocols.secop import datatypes, status, structure
from ska_elements.protocols.snapshot import Snapshot

_KATCP = Options("127.0.0.1")
_INFORM = 2**16
_ARGUMENTS = 100
_LONG = 3600


def _logged(moments, text="text"):
    """Give what a bridge logs of messages that come at these times."""
    lines, clock = [], SimpleNamespace(monotonic=lambda: 0)
    log = SimpleNamespace(log=lambda level, form, line: lines.append(line), warning=lambda *_: None)
    with mock.patch.object(bridge_sink, "time", clock):
        sink = bridge_sink.BridgeSink(SimpleNamespace(Include=["*"], Exclude=[], log=log), None)
        for moment in moments:
            clock.monotonic = moment.__float__
            sink.log(logging.INFO, text)
    return lines


def _logged_a_second_after_a_burst(count):
    return len(_logged([0] * bridge_sink.LOG_BURST + [1] * count)) - bridge_sink.LOG_BURST


def _linked(use):
    async def run(given):
        informs = Informs(Snapshot(), SimpleNamespace(take=None), _KATCP.max_message_size)
        informs.link.connection_made(Transport())
        return await use(informs, given)

    return lambda given: asyncio.run(run(given))


async def _answer(link, pieces):
    request = asyncio.create_task(link.request(b"a", [], _LONG))
    await asyncio.sleep(0)
    for piece in pieces:
        link.data_received(piece)
    return await request


@_linked
async def _informs(informs, size):
    line = b"#a " + b"x" * _INFORM + b"\n"
    pieces = [*[line] * (size // _INFORM), b"!a ok\n"]
    return (await _answer(informs.link, pieces)).damage


@_linked
async def _short_arguments(informs, count):
    pieces = [*[b"#a" + b" x" * _ARGUMENTS + b"\n"] * count, b"!a ok\n"]
    return len((await _answer(informs.link, pieces)).informs)


@_linked
async def _reason(informs, text):
    return (await _answer(informs.link, [f"!a fail {text}\n".encode()])).refusal.count("x")


@_linked
async def _pending(informs, count):
    informs.link.ids = True
    requests = [asyncio.create_task(informs.link.request(b"a", [], _LONG)) for _ in range(count)]
    await asyncio.sleep(0)
    return count - sum(r.done() and isinstance(r.exception(), NotSentError) for r in requests)


@_linked
async def _told(informs, text):
    informs.link.data_received(text.encode())
    return informs


def _named_changes(text):
    changes = _told(text).take_changes()
    assert changes.all_sensors
    return len(changes.sensors)


def _sensor(kind, options=0):
    return sensors.define([b"s", b"", b"", kind, *numbered("o@ ", options).encode().split()], 1)


def _reasons(count):
    faults = Faults()
    for number in range(count):
        faults.set(b"%d" % number, Health(HealthState.FAILED, (f"s{number} is bad",)))
    return sum("bad" in line for line in faults.health().reasons)


def _node(module="m", name="p", description="", **info):
    accessible = {"description": description, "datainfo": {"type": "double", **info}}
    return structure.parse({"modules": {module: {"accessibles": {name: accessible}}}})


def _point(**given):
    return _node(**given).views["m:p"][1].point


def _dropped_member(name):
    return _node(type="struct", members={name: {"type": "int"}}).dropped


def _status_text(text):
    return status.interpret("m", datatypes.Int(), [400, text]).health.reasons[0].count("x")


def _datagrams_waiting(count):
    async def run():
        reports = []
        link = mcs_link.Link(McsOptions("127.0.0.1", 1, "SHL"), reports.append)
        for _ in range(count):
            link.deliver("127.0.0.1", mcs.FrameError("noise"))
        link.answers(print)
        assert len(reports) == count
        return sum("noise" in report for report in reports)

    return asyncio.run(run())


def _in_a_spectrum(number):
    async def run():
        text = "version: 1\nentries: {'A{1..2}': {type: int, spectrum: all}}"
        mib = load_mib(saved("a.yaml", text))
        subsystem = Subsystem(mib=mib)
        subsystem.values |= {"A1": b"%d" % number, "A2": b"0"}
        async with simulate(subsystem=subsystem) as simulator:
            client = McsClient(McsOptions("127.0.0.1", simulator.port, "SHL", mib=mib))
            async with Snapshot().following(client) as seen:
                await seen.until(lambda: "all" in seen.readings)
                await seen.until(lambda: seen.readings["all"].quality is Quality.VALID)
                return seen.readings["all"].value[0]

    return "rounded" if int(shown := asyncio.run(run())) == int(float(number)) else shown


_NAME = "protocols.secop.datainfo.MAX_NAME"
_INFORMS = limit("protocols.katcp.link.MOST_INFORM_BYTES")
_OVERHEAD = limit("protocols.katcp.link._ARGUMENT_OVERHEAD")
TRIALS = [
    Cut(
        "bridge, a Tango name",
        limit("model.identifiers._LONGEST"),
        letters,
        lambda name: len(Names([]).assign([name])[name]),
        far=100_000,
    ),
    Cut(
        "bridge, a burst of logs",
        limit("devices.bridge_sink.LOG_BURST"),
        lambda n: [0] * n,
        lambda moments: len(_logged(moments)),
        far=1000,
    ),
    Cut(
        "bridge, logs a second",
        limit("devices.bridge_sink.LOG_RATE"),
        int,
        _logged_a_second_after_a_burst,
        far=10_000,
    ),
    Cut(
        "bridge, a log's text",
        limit("devices.bridge_sink._LONGEST_LOG"),
        letters,
        lambda text: len(_logged([0], text)[0]),
        far=1000,
    ),
    Refusal("KATCP, bytes of informs", _INFORMS, int, _informs, "past the limit", far=20),
    Cut(
        "KATCP, informs of short arguments",
        _OVERHEAD._replace(
            size=_INFORMS.size // (_OVERHEAD.size + _ARGUMENTS * (_OVERHEAD.size + 1))
        ),
        int,
        _short_arguments,
    ),
    Cut("KATCP, requests waiting", limit("protocols.katcp.link.MOST_PENDING"), int, _pending),
    Cut(
        "KATCP, a reason", limit("protocols.katcp.link._LONGEST_REASON"), letters, _reason, far=1000
    ),
    Refusal(
        "KATCP, an integer",
        limit("protocols.katcp.sensors", 2**63 - 1),
        lambda n: b"%d" % n,
        _sensor(b"integer").decode,
        "b'9223372036854775",
        far=10**1000,
    ),
    Refusal(
        "KATCP, options",
        limit("protocols.katcp.sensors._MOST_LABELS"),
        int,
        lambda n: _sensor(b"discrete", n).point.dtype.name,
        "STRING",
    ),
    Cut(
        "KATCP, sensors in healthInfo",
        limit("protocols.katcp.health._MOST_REASONS"),
        int,
        _reasons,
        far=1000,
    ),
    Cut(
        "KATCP, changed sensors",
        limit("protocols.katcp.informs._MOST_NAMED_CHANGES"),
        lambda n: numbered("#interface-changed sensor s@ added\n", n),
        _named_changes,
        far=100,
    ),
    Cut(
        "KATCP, versions",
        limit("protocols.katcp.informs.MOST_VERSIONS"),
        lambda n: numbered("#version-connect part@ 1\n", n),
        lambda text: len(_told(text).versions),
        far=100,
    ),
    Cut(
        "KATCP, a version",
        limit("protocols.katcp.informs._LONGEST_TEXT"),
        lambda n: f"#version-connect a {letters(n)}\n",
        lambda text: len(_told(text).versions["version:a"]),
        far=1000,
    ),
    Refusal(
        "SECoP, a module's name",
        limit(_NAME, row="A name"),
        letters,
        lambda name: _node(module=name).dropped,
        "cannot be sent",
        far=10_000,
    ),
    Refusal(
        "SECoP, a member's name",
        limit(_NAME, row="A name"),
        letters,
        _dropped_member,
        "longer than 255",
        far=10_000,
    ),
    Cut(
        "SECoP, a unit",
        limit(_NAME, row="A unit"),
        letters,
        lambda text: len(_point(unit=text).unit),
        far=10_000,
    ),
    Cut(
        "SECoP, a description",
        limit("protocols.secop.datainfo.MAX_TEXT"),
        letters,
        lambda text: _point(description=text).description.count("x"),
        far=1000,
    ),
    Cut(
        "SECoP, a status text",
        limit("protocols.secop.status._LONGEST_TEXT"),
        letters,
        _status_text,
        far=10_000,
    ),
    Refusal(
        "SECoP, an array",
        limit("protocols.secop.datatypes", 1000),
        lambda n: [1.5] * n,
        lambda wire: (
            _node(type="array", maxlen=1000, members={"type": "double"})
            .parameters["m:p"]
            .kind.decode(wire)
        ),
        "1000",
        far=1000,
    ),
    Cut(
        "MCS, datagrams waiting",
        limit("protocols.mcs.link.INBOX_LIMIT"),
        int,
        _datagrams_waiting,
        far=100,
    ),
    Refusal(
        "MCS, an integer in a spectrum",
        limit("protocols.mcs.mib", 2**53, "An integer"),
        lambda n: n | 1,
        _in_a_spectrum,
        "rounded",
        far=1000,
    ),
]
