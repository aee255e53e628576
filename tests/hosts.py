"""Several hosts on one machine: network namespaces that reach each other and nothing else."""

import contextlib
import ctypes
import subprocess
from dataclasses import dataclass

_CLONE_NEWNET = 0x40000000


@dataclass(frozen=True)
class Host:
    address: str
    prefix: tuple[str, ...]
    """What to put before a command to run it on this host."""
    pid: int | None = None
    """A process in its namespaces."""


def ip(*arguments, prefix=()):
    subprocess.run([*prefix, "ip", *map(str, arguments)], check=True)


def isolate():
    """Move this process, which must be a forked test, to a network with only loopback."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "a network namespace needs root")
    ip("link", "set", "lo", "up")


@contextlib.contextmanager
def hosts(count):
    """Isolate this process as the first host, and join it to more. They vanish with the test."""
    isolate()
    ip("link", "add", "switch", "type", "bridge")
    ip("address", "add", "198.18.0.1/24", "dev", "switch")
    ip("link", "set", "switch", "up")
    made = [Host("198.18.0.1", ())]
    with contextlib.ExitStack() as stack:
        for number in range(2, count + 1):
            address = f"198.18.0.{number}"
            # Under this host's name, omniORB would take a short cut through a Unix socket.
            holder = subprocess.Popen(
                ["unshare", "--net", "--uts", "sh", "-c", f"hostname {address}; echo; exec cat"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            stack.enter_context(holder).stdout.readline()
            host = Host(
                address, ("nsenter", "--net", "--uts", f"--target={holder.pid}"), holder.pid
            )
            ip("link", "add", f"to{number}", "type", "veth", "peer", "eth0", "netns", holder.pid)
            ip("link", "set", f"to{number}", "master", "switch", "up")
            ip("address", "add", f"{host.address}/24", "dev", "eth0", prefix=host.prefix)
            for link in ("lo", "eth0"):
                ip("link", "set", link, "up", prefix=host.prefix)
            made.append(host)
        yield made
