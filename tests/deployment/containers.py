"""Stands in for a container engine: each command gets a host, folders and a user of its own.

The programs are this machine's, from the packages that the Dockerfile installs. No image is built;
runc.py runs the real ones.
"""

import contextlib
import ctypes
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from tests.deployment.tools import TANGO, TANGO_SHARE, TANGOGQL, tool
from tests.harness import BIN, PATIENCE, ROOT, Process, Site, wait_until
from tests.hosts import hosts

STATE = "/var/lib/ska-elements"
USER = 10001
SLOW = 4 * PATIENCE
"""Seconds for a whole facility to start beside other tests."""

_CLONE_NEWNS = 0x20000
_IMAGES = {
    "ska-elements": {"PATH": f"{BIN}:/usr/bin"},
    "ska-elements-services": {
        "PATH": f"{ROOT / 'containers'}:{TANGO}:/usr/sbin:/usr/bin",
        "TANGO_SHARE": str(TANGO_SHARE),
    },
    "ska-elements-tangogql": {"PATH": f"{TANGOGQL}:/usr/bin"},
}
# It may read all, since this machine's Python can be in root's home. It may write only its own.
_AS_USER = (
    *("setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", "--pdeathsig=KILL"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
)


class Container:
    def __init__(self, network, name, image, environment, files, volume, addresses=None):
        """`addresses` are of the names that resolve otherwise in here than on other hosts."""
        self._network, self._name = network, name
        root = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=network.folder))
        state = network.volume(volume) if volume else root / "state"
        for folder in (root / "run", root / "tmp", root / "lib/ska-elements", state):
            folder.mkdir(parents=True, exist_ok=True)
        for folder in (root / "tmp", state):
            os.chown(folder, USER, USER)
        for path, text in files.items():
            file = root / "run" / Path(path).relative_to("/run")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        (root / "hosts").write_text(_hosts_file(network.addresses | (addresses or {})))
        self._prepare(image, environment, root, state if volume else None)

    def _prepare(self, image, environment, root, state):
        own = {"HOME": STATE, "PYTHONUNBUFFERED": "1", "PYTHONDONTWRITEBYTECODE": "1"}
        own["OPENBLAS_NUM_THREADS"] = "1"
        self._environment = own | _IMAGES[image.partition(":")[0]] | environment
        mounts = [(root / "hosts", "/etc/hosts"), (root / "lib", "/var/lib")]
        mounts += [(state or root / "state", STATE), (root / "run", "/run")]
        if (ROOT / "x").is_relative_to("/tmp"):
            (root / "tmp" / ROOT.relative_to("/tmp")).mkdir(parents=True)
            mounts.append((ROOT, root / "tmp" / ROOT.relative_to("/tmp")))
        mounts.append((root / "tmp", "/tmp"))
        steps = [shlex.join(["mount", "-n", "--rbind", str(a), str(b)]) for a, b in mounts]
        self._setup = " && ".join([*steps, f"cd {STATE}", 'exec "$@"'])

    def _wrapped(self, command):
        variables = (f"{name}={value}" for name, value in self._environment.items())
        inside = ["unshare", "--mount", "sh", "-c", self._setup, "sh", *_AS_USER, "env", "-i"]
        return [*self._network.hosts[self._name].prefix, *inside, *variables, *command]

    def _launch(self, command, log):
        return Process(self._wrapped(command), log)

    def start(self, command):
        log = self._network.folder / f"{len(self._network.processes)}-{self._name}.log"
        self.process = self._launch(command, log)
        self._network.processes.append(self.process)
        return self.process

    def passes(self, command):
        """Run a health check."""
        done = subprocess.run(self._wrapped(command), capture_output=True, text=True, timeout=SLOW)
        self.said = done.stdout + done.stderr
        return done.returncode == 0

    def wait_healthy(self, command):
        # Each check starts a program, which takes the processor from the one that it waits for.
        wait_until(lambda: not self.process.alive or self.passes(command), SLOW, self._name, 2)
        assert self.process.alive, f"{self._name} ended:\n{self.process.output}"


def _hosts_file(addresses):
    return "".join(f"{address} {name}\n" for name, address in addresses.items())


class Network(Site):
    """The site of a forked test, which is itself a client on one more host."""

    container = Container

    def __init__(self, folder, names, database, suffix=""):
        super().__init__(folder, port=10000, host=database + suffix)
        self._names, self._suffix = names, suffix
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        tool(TANGO, "DataBaseds")
        _, *others = self._stack.enter_context(hosts(len(self._names) + 1))
        self.hosts = dict(zip(self._names, others, strict=True))
        self.addresses = {"localhost": "127.0.0.1", os.uname().nodename: "198.18.0.1"}
        for number, (name, host) in enumerate(self.hosts.items()):
            # As in a real container, the host's own name is not the one that others use.
            subprocess.run([*host.prefix, "hostname", f"container{number}"], check=True)
            names = name + self._suffix, f"container{number}"
            self.addresses |= dict.fromkeys(names, host.address)
        users = Path("/etc/passwd").read_text() + f"element:x:{USER}:{USER}::{STATE}:/bin/sh"
        if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNS):
            raise OSError(ctypes.get_errno(), "a mount namespace needs root")
        subprocess.run(["mount", "--make-rprivate", "/"], check=True)
        for name, text in (("hosts", _hosts_file(self.addresses)), ("passwd", users)):
            (self.folder / name).write_text(text + "\n")
            subprocess.run(["mount", "--bind", self.folder / name, f"/etc/{name}"], check=True)
        os.environ["TANGO_HOST"] = self.tango_host
        return self

    def __exit__(self, failure, *details):
        with self._stack:
            super().__exit__(failure, *details)
        for process in self.processes if failure else ():
            print(f"--- {process.log.name}\n{process.output[-2500:]}")

    def volume(self, name):
        return self.folder / "volumes" / name
