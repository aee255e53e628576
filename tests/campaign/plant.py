"""The element's hosts, disk, clocks and processes. It starts a process only when told to."""

import contextlib
import ctypes
import dataclasses
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import tango
import yaml

from tests.campaign.archive import PASSWORD
from tests.campaign.instruments import Orders
from tests.deployment.tools import TANGO_SHARE
from tests.harness import BIN, ROOT, Process
from tests.hosts import hosts, ip

FACILITY = Path(__file__).with_name("element.yaml")
SERVER_OF = {
    name: entry["server"] for name, entry in yaml.safe_load(FACILITY.read_text())["devices"].items()
}
SERVERS = tuple(dict.fromkeys(SERVER_OF.values()))
PROTOCOLS = ("katcp", "secop", "mcs", "delayline")
SOURCES = (*PROTOCOLS, "plain")
"""The last is a Tango device, and needs no bridge."""
INSTRUMENTS = tuple(f"{source}-instrument" for source in SOURCES)
DATABASES = ("tango-database", "archive-database")
HOSTS = ("observer", "instruments", "bridges", "element", "databases")

_CLONE_NEWNS = 0x20000
_START = 120
_STARVED, _FED = 0.19, 0.02


def host_of(name):
    groups = {"instruments": INSTRUMENTS, "bridges": PROTOCOLS, "databases": DATABASES}
    return next((host for host, names in groups.items() if name in names), "element")


def devices_of(*servers):
    return [device for device, server in SERVER_OF.items() if server in servers]


@contextlib.contextmanager
def plant(folder, steppable):
    """Move this process to a network and mounts of its own, and start the element there."""
    # Tango's own handler would end neither this thread nor the element.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if os.getsid(0) == os.getpid():
        # Linux shares the processor by session. A starved observer would see its own backlog.
        with contextlib.suppress(OSError):
            Path("/proc/self/autogroup").write_text("-10")
    disk = folder / "disk"
    disk.mkdir(parents=True)
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNS):
        raise OSError(ctypes.get_errno(), "a mount namespace needs root")
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256m", "tmpfs", disk], check=True)
    with hosts(len(HOSTS)) as made:
        running = Plant(folder, dict(zip(HOSTS, made, strict=True)), steppable)
        try:
            running.build()
            yield running
        finally:
            running.end(*running.processes)
            subprocess.run(["umount", "--lazy", disk], check=True)


class Plant:
    def __init__(self, folder, hosts, steppable):
        self.folder, self.hosts = folder, hosts
        self.disk = folder / "disk"
        self.processes = {}
        """Those that ought to be alive."""
        self.orders = {source: Orders() for source in SOURCES}
        self.records = {source: folder / f"{source}.sent" for source in SOURCES}
        """The files in which the instruments note their values."""
        self._steppable = steppable
        os.environ["TANGO_HOST"] = f"{hosts['databases'].address}:10000"
        os.environ["SKA_ELEMENTS_ARCHIVE_PASSWORD"] = PASSWORD

    def build(self):
        for host in ("bridges", "element"):
            self.set_clock(host, 0)
        # Linux would take up to 36 MB for a stalled client, and hide the stall for minutes.
        for host, buffer in (("observer", "rmem"), ("bridges", "wmem"), ("element", "wmem")):
            write = f"echo 4096 65536 262144 > /proc/sys/net/ipv4/tcp_{buffer}"
            subprocess.run([*self.hosts[host].prefix, "sh", "-c", write], check=True)
        self.start(*DATABASES, *INSTRUMENTS)
        self.processes["plain-instrument"].wait_for("Ready to accept request", _START)
        register = [BIN / "ska-elements", "register", FACILITY, "--wait", "60"]
        subprocess.run([*register, "--state-dir", self.disk], check=True, stdout=subprocess.DEVNULL)
        recordings = {"RecordDirectory": [str(self.folder / "recordings")]}
        tango.Database().put_device_property("trial/bridge/delayline", recordings)
        self.start(*SERVERS)

    def start(self, *names):
        for name in names:
            host = self.hosts[host_of(name)]
            self._run(name, host, *self._program(name, host.address))
            if name in INSTRUMENTS:
                self.order(name.partition("-")[0])

    def end(self, *names, number=signal.SIGKILL):
        for process in [self.processes.pop(name) for name in names]:
            if number != signal.SIGKILL:
                process.stop(number)
            process.kill()
            with contextlib.suppress(BrokenPipeError):
                process.popen.stdin.close()

    def order(self, protocol, **changes):
        """Change what an instrument does, at once or when it next starts."""
        self.orders[protocol] = orders = dataclasses.replace(self.orders[protocol], **changes)
        if (name := f"{protocol}-instrument") in self.processes:
            self.tell(name, json.dumps(dataclasses.asdict(orders)))

    def tell(self, name, line):
        pipe = self.processes[name].popen.stdin
        pipe.write(f"{line}\n".encode())
        pipe.flush()

    def megabytes(self, name):
        """A process's memory, without the pages of libraries, which come and go."""
        memory = psutil.Process(self.processes[name].pid).memory_info()
        return (memory.rss - memory.shared) / 1e6

    @contextlib.contextmanager
    def ordered(self, source, **changes):
        before = {name: getattr(self.orders[source], name) for name in changes}
        self.order(source, **changes)
        try:
            yield
        finally:
            self.order(source, **before)

    @contextlib.contextmanager
    def ended(self, *names, number=signal.SIGKILL):
        self.end(*names, number=number)
        try:
            yield
        finally:
            self.start(*names)

    @contextlib.contextmanager
    def stopped(self, name):
        self.processes[name].send(signal.SIGSTOP)
        try:
            yield
        finally:
            self.processes[name].send(signal.SIGCONT)

    @contextlib.contextmanager
    def starved(self, name):
        """Let a process run for a tenth of the time, in spells too short for any time-out."""
        is_over = threading.Event()

        def starve():
            while not is_over.wait(_FED):
                with self.stopped(name):
                    time.sleep(_STARVED)

        thread = threading.Thread(target=starve)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    @contextlib.contextmanager
    def client(self, name, arguments, variables=None):
        """Run a subscriber on the observer's host."""
        (self.folder / f"{name}.log").unlink(missing_ok=True)
        command = [sys.executable, "-Pm", "tests.campaign.client", *arguments]
        self._run(name, self.hosts["observer"], command, variables or {})
        try:
            yield self.processes[name]
        finally:
            self.end(name)

    @contextlib.contextmanager
    def partition(self, *names):
        """Silently drop what these hosts send each other. The observer still reaches them."""

        def isolate(setting):
            for name in names:
                port = f"to{HOSTS.index(name) + 1}"
                ip("link", "set", port, "type", "bridge_slave", "isolated", setting)

        isolate("on")
        try:
            yield
        finally:
            isolate("off")

    @contextlib.contextmanager
    def full_disk(self):
        ballast = self.disk / "ballast"
        with ballast.open("wb", buffering=0) as file, contextlib.suppress(OSError):
            while file.write(bytes(2**20)):
                pass
        try:
            yield
        finally:
            ballast.unlink()

    def set_clock(self, host, offset):
        """Put the time of day of a host's servers ahead. They notice within a second."""
        draft = self.folder / "clock"
        draft.write_text(f"{offset:+}\n")
        draft.replace(self.folder / f"{host}.clock")

    def _run(self, name, host, command, variables):
        self.processes[name] = Process(
            [*host.prefix, "setpriv", "--pdeathsig=KILL", "prlimit", "--core=0", *command],
            self.folder / f"{name}.log",
            {"PYTHONPATH": os.pathsep.join([*_python_path(), str(ROOT)]), **variables},
            stdin=subprocess.PIPE,
        )

    def _program(self, name, address):
        if name == "tango-database":
            file = str(self.folder / "tango.db")
            return [BIN / "PyDatabaseds", "2"], {"PYTANGO_DATABASE_NAME": file}
        if name == "archive-database":
            start = [ROOT / "containers/start-mariadb", self.folder / "mariadb"]
            variables = dict.fromkeys(("TANGO_PASSWORD", "ARCHIVE_PASSWORD"), PASSWORD)
            variables |= {"TANGO_SHARE": str(TANGO_SHARE), "TMPDIR": str(self.folder)}
            return [*start, f"--bind-address={address}"], variables
        if name in INSTRUMENTS:
            source = name.partition("-")[0]
            arguments = [address, self.hosts["bridges"].address, self.records[source]]
            if source == "plain":
                backlog = {"TANGO_DS_EVENT_BUFFER_HWM": "200000"}
                return [sys.executable, "-Pm", "tests.campaign.plain", *arguments], backlog
            module = "tests.campaign.instruments"
            return [sys.executable, "-Pm", module, source, *arguments], {}
        variables = {"ORBendPoint": f"giop:tcp:{address}:", "PYTHONFAULTHANDLER": "1"}
        if not self._steppable:
            return [BIN / "ElementServer", name], variables
        libraries = list(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        assert libraries, "no libfaketime; run .ci/install-system-tools"
        faked = {
            "LD_PRELOAD": libraries[0],
            "FAKETIME_TIMESTAMP_FILE": self.folder / f"{host_of(name)}.clock",
            "FAKETIME_CACHE_DURATION": 1,
            "FAKETIME_DONT_FAKE_MONOTONIC": 1,
            "FAKETIME_FORCE_MONOTONIC_FIX": 0,  # which makes the wait for the GIL spin
            "NO_FAKE_STAT": 1,
        }
        env = ["env", *(f"{key}={value}" for key, value in faked.items())]
        return [*env, sys.executable, "-Pm", "tests.campaign.stepped", name], variables


def _python_path():
    return [os.path.abspath(x) for x in os.environ.get("PYTHONPATH", "").split(os.pathsep) if x]
