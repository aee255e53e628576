"""Real processes for tests and benchmarks: a Tango database, device servers and instruments."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
from enum import Enum
from pathlib import Path

import psutil
import tango

from ska_elements.model import AdminMode
from ska_elements.testing import free_port, wait_until
from ska_elements.testing.waiting import PATIENCE

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent

# Hundreds of processes are started. Each would compile the package anew, and start NumPy's threads.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def wait_for_port(port):
    """Wait until something accepts TCP connections on a loopback port."""
    wait_until(lambda: socket.create_connection(("127.0.0.1", port)).close() or True)


def is_stopped(pid):
    return psutil.Process(pid).status() == psutil.STATUS_STOPPED


def child_environment(env=None):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": path, "PYTHONUNBUFFERED": "1", **(env or {})}


class Process:
    """A child in a process group of its own, with its output in a file."""

    def __init__(self, command, log, env=None, fork_server=None, **options):
        self.log = log
        command, env = [str(part) for part in command], child_environment(env)
        with log.open("ab") as output:
            forked = fork_server and not options and fork_server.start(command, env, log)
            self.popen = forked or subprocess.Popen(
                command,
                stdout=output,
                stderr=subprocess.STDOUT,
                env=env,
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, **options},
            )
        self.pid = self.popen.pid

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    @property
    def alive(self):
        return self.popen.poll() is None

    def wait_for(self, text, timeout=PATIENCE):
        """Wait until the process has printed some text."""
        wait_until(lambda: not self.alive or text in self.output, timeout, f"output {text!r}")
        assert text in self.output, f"exited with {self.popen.returncode}:\n{self.output}"

    def send(self, number):
        self.popen.send_signal(number)
        if number == signal.SIGSTOP:
            # Its other threads go on until the one that takes the signal gets a processor.
            wait_until(lambda: not self.alive or is_stopped(self.pid))

    def stop(self, number=signal.SIGTERM):
        """Ask the process to end, and return its exit status."""
        self.send(number)
        return self.popen.wait(PATIENCE)

    def kill(self):
        if self.popen.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        self.popen.wait()


def wait_for_subscriptions(proxy):
    """ZeroMQ drops what is pushed until a subscription has reached the server.

    Subscriptions travel in order, so once a later one has brought an event the earlier ones hold.
    """
    server, heard = tango.DeviceProxy(proxy.adm_name()), []
    number = server.subscribe_event("Status", tango.EventType.ATTR_CONF_EVENT, heard.append)
    unchanged = server.get_attribute_config("Status")
    wait_until(lambda: server.set_attribute_config(unchanged) or len(heard) > 1, what="an echo")
    server.unsubscribe_event(number)


def _content(reading):
    value = reading.value
    return reading.quality, repr(value.tolist() if hasattr(value, "tolist") else value)


class Events:
    """Everything that a plain PyTango subscriber receives from one attribute."""

    def __init__(self, name, kind):
        device, attribute = name.rsplit("/", 1)
        self.received = []
        """DeviceAttributes, starting with the read that subscribing makes, and perhaps another."""
        self.errors = []
        self._lock = threading.Lock()
        self._proxy = tango.DeviceProxy(device)
        self._id = wait_until(lambda: self._proxy.subscribe_event(attribute, kind, self._take))
        wait_for_subscriptions(self._proxy)
        self._catch_up(attribute)

    def _take(self, event):
        with self._lock:
            if event.err:
                self.errors.append(event.errors[0].reason)
            else:
                self.received.append(event.attr_value)

    def _catch_up(self, attribute):
        """Read again, for a change that came after the first read but before the subscription."""
        with contextlib.suppress(tango.DevFailed):
            present = self._proxy.read_attribute(attribute)
            with self._lock:
                if len(self.received) == 1 and _content(self.received[0]) != _content(present):
                    self.received.append(present)

    @property
    def values(self):
        return [reading.value for reading in self.received]

    def wait(self, condition, timeout=PATIENCE):
        """Wait until the latest event meets a condition, and return it."""
        try:
            return wait_until(
                lambda: next((last for last in self.received[-1:] if condition(last)), None),
                timeout,
            )
        except AssertionError:
            seen = [(reading.value, reading.quality.name) for reading in self.received[-10:]]
            raise AssertionError(f"no such event; last: {seen}; errors: {self.errors}") from None

    def wait_value(self, value, timeout=PATIENCE):
        return self.wait(lambda reading: reading.value == value, timeout)

    def wait_quality(self, quality, timeout=PATIENCE):
        return self.wait(lambda reading: int(reading.quality) == int(quality), timeout)

    def close(self):
        if self._id is not None:
            self._proxy.unsubscribe_event(self._id)
            self._id = None


class Site:
    """A Tango database on loopback, and the processes around it. Leaving it ends them all."""

    def __init__(self, folder, port=None, database=":memory:", host="127.0.0.1", fork_server=None):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.host = host
        self.tango_host = f"{host}:{self.port}"
        self.processes = []
        self._database = database
        self._events = []
        self._fork_server = fork_server

    def __enter__(self):
        self.start_database()
        return self

    def __exit__(self, *exception):
        for events in self._events:
            events.close()
        for process in reversed(self.processes):
            process.kill()

    def start_database(self):
        self.database_process = self.run(
            [BIN / "PyDatabaseds", "2"],
            env={"PYTANGO_DATABASE_NAME": str(self._database)},
            fork_server=self._fork_server,
        )
        self.database_process.wait_for("Ready to accept request")
        self.db = wait_until(lambda: tango.Database(self.host, self.port))

    def run(self, command, env=None, **options):
        """Start any process, with TANGO_HOST set."""
        log = self.folder / f"{len(self.processes)}-{Path(command[0]).name}.log"
        process = Process(command, log, {"TANGO_HOST": self.tango_host, **(env or {})}, **options)
        self.processes.append(process)
        return process

    def add(self, tango_class, name, server="one", **settings):
        """Register a device. Capitalised keywords are properties, others memorized modes."""
        info = tango.DbDevInfo()
        info.name, info._class = name, tango_class
        info.server = server if "/" in server else f"ElementServer/{server}"
        self.db.add_server(info.server, info, with_dserver=True)
        self.configure(
            name,
            **{"StateDirectory": self.folder / "state", "adminMode": AdminMode.ONLINE, **settings},
        )

    def configure(self, name, **settings):
        """Change properties or memorized modes in the database. None leaves one unset."""
        for key, value in settings.items():
            if value is None:
                continue
            if isinstance(value, Enum) and key[0].islower():
                self.db.put_device_attribute_property(name, {key: {"__value": [str(value.value)]}})
            else:
                lines = value if isinstance(value, list | tuple) else [value]
                self.db.put_device_property(name, {key: [str(line) for line in lines]})

    def start(self, instance="one", module=None, prefix=(), **options):
        """Start ElementServer, or a module that serves classes of its own, and wait for it."""
        program = [sys.executable, "-m", module] if module else [BIN / "ElementServer"]
        if module:  # A plain PyTango server would otherwise listen on every interface.
            options["env"] = {"ORBendPoint": "giop:tcp:127.0.0.1:", **options.get("env", {})}
        fork_server = None if prefix else self._fork_server
        process = self.run([*prefix, *program, instance], fork_server=fork_server, **options)
        process.wait_for("Ready to accept request")
        return process

    def full_name(self, name):
        return f"tango://{self.tango_host}/{name}"

    def proxy(self, name, state=None):
        """Connect to a device, and wait until it is in a state, or one of several."""
        proxy = tango.DeviceProxy(self.full_name(name))
        wanted = state if isinstance(state, tuple) else (state,)
        try:
            wait_until(lambda: proxy.state() in wanted or state is None)
        except AssertionError as error:
            raise AssertionError(f"{name} is not {state}: {proxy.status()}") from error
        return proxy

    def events(self, attribute, kind=tango.EventType.CHANGE_EVENT):
        """Subscribe to `domain/family/member/attribute`."""
        self._events.append(Events(self.full_name(attribute), kind))
        return self._events[-1]
