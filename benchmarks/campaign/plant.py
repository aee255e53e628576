"""The element's hosts, disk, clocks and processes. It starts a process only when told to."""

import contextlib
import ctypes
import dataclasses
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import yaml

from benchmarks.campaign.archive import PASSWORD
from benchmarks.campaign.instruments import Orders
from tests.deployment.tools import TANGO_SHARE
from tests.harness import BIN, ROOT, Process
from tests.hosts import hosts, ip

FACILITY = Path(__file__).with_name("element.yaml")
SERVER_OF = {
    name: entry["server"] for name, entry in yaml.safe_load(FACILITY.read_text())["devices"].items()
}
SERVERS = tuple(dict.fromkeys(SERVER_OF.values()))
PROTOCOLS = ("katcp", "secop", "mcs", "delayline")
INSTRUMENTS = tuple(f"{protocol}-instrument" for protocol in PROTOCOLS)
DATABASES = ("tango-database", "archive-database")
HOSTS = ("observer", "instruments", "bridges", "element", "databases")

_CLONE_NEWNS = 0x20000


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
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128m", "tmpfs", disk], check=True)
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
        self.orders = {protocol: Orders() for protocol in PROTOCOLS}
        self._steppable = steppable
        self._offsets = {}
        os.environ["TANGO_HOST"] = f"{hosts['databases'].address}:10000"

    def build(self):
        for host in ("bridges", "element"):
            self.step_clock(host, 0)
        self.start(*DATABASES, *INSTRUMENTS)
        register = [BIN / "ska-elements", "register", FACILITY, "--wait", "60"]
        subprocess.run([*register, "--state-dir", self.disk], check=True, stdout=subprocess.DEVNULL)
        self.start(*SERVERS)

    def start(self, *names):
        for name in names:
            host = self.hosts[host_of(name)]
            command, variables = self._program(name, host.address)
            self.processes[name] = Process(
                [*host.prefix, "setpriv", "--pdeathsig=KILL", "prlimit", "--core=0", *command],
                self.folder / f"{name}.log",
                {"PYTHONPATH": os.pathsep.join([*_python_path(), str(ROOT)]), **variables},
                stdin=subprocess.PIPE,
            )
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
        if process := self.processes.get(f"{protocol}-instrument"):
            process.popen.stdin.write(json.dumps(dataclasses.asdict(orders)).encode() + b"\n")
            process.popen.stdin.flush()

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

    def step_clock(self, host, seconds):
        """Step the time of day of a host's servers, which notice within a second."""
        self._offsets[host] = self._offsets.get(host, 0) + seconds
        draft = self.folder / "clock"
        draft.write_text(f"{self._offsets[host]:+}\n")
        draft.replace(self.folder / f"{host}.clock")
        return self._offsets[host]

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
            arguments = [name.partition("-")[0], address, self.hosts["bridges"].address]
            return [sys.executable, "-Pm", "benchmarks.campaign.instruments", *arguments], {}
        variables = {"ORBendPoint": f"giop:tcp:{address}:", "PYTHONFAULTHANDLER": "1"}
        variables["SKA_ELEMENTS_ARCHIVE_PASSWORD"] = PASSWORD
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
        return [*env, sys.executable, "-Pm", "benchmarks.campaign.stepped", name], variables


def _python_path():
    return [os.path.abspath(x) for x in os.environ.get("PYTHONPATH", "").split(os.pathsep) if x]
