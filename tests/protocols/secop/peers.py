"""Nodes to test against: frappy in its own process, and a script that shares no code with ours."""

import asyncio
import contextlib
import json
import sys
import threading
from pathlib import Path

from ska_elements.protocols.secop.client import SecopClient
from ska_elements.protocols.secop.options import Options
from ska_elements.protocols.server import serving
from ska_elements.protocols.snapshot import Snapshot

IDENTIFICATION = "ISSE&SINE2020,SECoP,V2019-09-16,v1.0"
DOUBLE = {"type": "double"}
STRING = {"type": "string"}
CODES = {"DISABLED": 0, "IDLE": 100, "WARN": 200, "BUSY": 300, "RAMPING": 370, "ERROR": 400}
STATUS = {"type": "tuple", "members": [{"type": "enum", "members": CODES}, STRING]}

FRAPPY_MODULES = {
    "cryo": "'frappy_demo.cryo.Cryostat', 'a cryostat', T_start=40, target=40, looptime=0.1, "
    "maxpower=100, p=400, d=0, window=1, tolerance=1",  # so that it settles in seconds
    "cmds": "'frappy_demo.test.Commands', 'commands with arguments'",
    "level": "'frappy_demo.test.LN2', 'a level meter'",
}


def frappy_command(folder, port, *modules):
    """Write a configuration, and return the command that runs frappy with it."""
    lines = [f"Node('peer', 'a test peer', 'tcp://{port}')"]
    lines += [f"Mod({name!r}, {FRAPPY_MODULES[name]})" for name in modules]
    configuration = folder / "peer_cfg.py"
    configuration.write_text("\n".join(lines))
    return [sys.executable, "-P", Path(__file__).with_name("frappy_node.py"), configuration, port]


def parameter(datainfo, readonly=True, **properties):
    return {"description": "", "datainfo": datainfo, "readonly": readonly, **properties}


def command(argument=None, result=None):
    datainfo = {"type": "command", "argument": argument, "result": result}
    return {"description": "", "datainfo": datainfo}


def report(**modules):
    """Make a structure report from each module's accessibles."""
    return {"modules": {name: {"accessibles": each} for name, each in modules.items()}}


class ScriptedNode:
    """Answers the handshake and pings. Other requests get what `replies` holds, or nothing."""

    def __init__(self, description, initial=(), replies=None):
        self.replies = {
            "*IDN?": [IDENTIFICATION],
            "describe": [f"describing . {json.dumps(description)}"],
            "activate": [*initial, "active"],
            **(replies or {}),
        }
        self.requests = []
        self.answers_pings = True
        self._requested = asyncio.Event()

    def send(self, *lines):
        self.writer.write("".join(f"{line}\n" for line in lines).encode())

    async def asked(self, request):
        async with asyncio.timeout(20):
            while request not in self.requests:
                self._requested.clear()
                await self._requested.wait()

    async def attend(self, reader, writer):
        self.writer = writer
        while line := (await reader.readline()).decode().removesuffix("\n"):
            self.requests.append(line)
            self._requested.set()
            if line.startswith("ping ") and self.answers_pings:
                self.send(f"pong {line[5:]} [null,{{}}]")
            self.send(*self.replies.get(line, ()))


class Recorder(Snapshot):
    """A snapshot that also keeps every reading."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.history = []

    def update(self, name, reading):
        self.history.append((name, reading))
        super().update(name, reading)

    def value(self, name):
        return self.readings[name].value

    def quality(self, name):
        return self.readings[name].quality.name


@contextlib.asynccontextmanager
async def connected(port, wants=lambda name: True, **options):
    """Yield a client and what it reports, once it is connected."""
    client = SecopClient(Options("127.0.0.1", port, **{"silence_timeout": 60, **options}))
    async with Recorder(wants).following(client) as seen:
        await seen.until(lambda: seen.is_connected)
        yield client, seen


@contextlib.asynccontextmanager
async def talking_to(node, **options):
    async with serving(node.attend) as port, connected(port, **options) as pair:
        yield pair


async def deliver(node, seen, *lines):
    """Send lines, and wait until the client has dealt with them."""
    seen.messages.append(None)
    node.send(*lines, 'log test:info "delivered"')
    await seen.until(lambda: seen.messages[-1] and seen.messages[-1][1] == "test: delivered")
    seen.messages.remove(None)
    seen.messages.pop()


@contextlib.contextmanager
def in_thread(node):
    """Serve a node to other processes, and yield its port and a function that sends lines."""
    loop, stack = asyncio.new_event_loop(), contextlib.AsyncExitStack()
    port = loop.run_until_complete(stack.enter_async_context(serving(node.attend)))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield port, lambda *lines: loop.call_soon_threadsafe(node.send, *lines)
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def attribute_names(proxy):
    """Map the labels of a Tango device's attributes to their names."""
    return {info.label: info.name for info in proxy.attribute_list_query()}
