"""Work, children, log destinations and nodes that never finish."""

import asyncio
import multiprocessing
import signal
import threading

from benchmarks.limits import server
from benchmarks.limits.page import limit
from benchmarks.limits.sites import new_rig, new_site, served
from benchmarks.limits.trials import Wait, timing
from ska_elements.logs.queue import LogQueue
from ska_elements.model import AdminMode
from ska_elements.protocols.secop.client import SecopClient
from ska_elements.protocols.secop.node import IDENTIFICATION
from ska_elements.protocols.secop.options import Options
from ska_elements.protocols.server import serving
from ska_elements.protocols.snapshot import Snapshot
from ska_elements.runtime.server.main import _exit
from tests.harness import wait_until


def _at_work():
    rig = new_rig()
    wait_until(rig.proxy.Ignore)
    wait_until(lambda: rig.proxy.lrcExecuting)
    return rig


def _deactivated(rig):
    rig.proxy.adminMode = AdminMode.OFFLINE
    return wait_until(lambda: rig.proxy.lrcFinished)


def _master_of_a_hung_child():
    site = new_site()
    site.add("Overdone", "x/y/z", "child")
    child = site.start("child", server.__name__)
    master = served(site, "ElementMaster", Children="x/y/z")
    wait_until(lambda: "Overdone" in master.proxy.GetInventory())
    child.send(signal.SIGSTOP)
    return master


def _exit_status(lane):
    def leave():
        lane.put("a record", print)
        _exit(0)

    process = multiprocessing.get_context("fork").Process(target=leave)
    process.start()
    process.join()
    return f"status {process.exitcode}"


async def _undescribed(reader, writer):
    """A node that is never silent, and never describes itself."""
    writer.write(f"{IDENTIFICATION}\n".encode() if await reader.readline() else b"")
    while line := await reader.readline():
        if line.startswith(b"ping"):
            writer.write(b"pong %b [null, {}]\n" % line[4:].strip())


async def _handshake(node):
    async with serving(node, "127.0.0.1", 0) as port:
        try:
            await SecopClient(Options("127.0.0.1", port)).run(Snapshot())
        except OSError as error:
            return error


TRIALS = [
    Wait(
        "wait, work that ignores an abort",
        limit("runtime.long_running._STOP_TIME"),
        _at_work,
        timing(_deactivated, "ABORTED"),
    ),
    Wait(
        "wait, an inventory",
        limit("devices.master_children.INVENTORY_TIME"),
        _master_of_a_hung_child,
        timing(lambda master: master.proxy.GetInventory(), "did not answer in time"),
    ),
    Wait(
        "wait, logs at an exit",
        limit("runtime.server._LAST_WORDS"),
        lambda: LogQueue("stuck", lambda records: threading.Event().wait()),
        timing(_exit_status, "status 0"),
    ),
    Wait(
        "wait, a SECoP handshake",
        limit("protocols.secop.session.HANDSHAKE_STEP"),
        lambda: _undescribed,
        timing(lambda node: asyncio.run(_handshake(node)), "no reply to describe"),
    ),
]
