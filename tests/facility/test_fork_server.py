import contextlib
import json
import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from ska_elements.facility import fork_server as module
from ska_elements.facility.fork_server import ForkedProcess, ForkServer
from ska_elements.facility.supervisor import Server, Supervisor
from tests.facility.launched import Launched, children, is_gone
from tests.harness import BIN, wait_until

PROGRAM = """
import json, os, signal, sys
paths = [f"/proc/self/fd/{n}" for n in sorted(os.listdir("/proc/self/fd"), key=int)]
seen = {
    "has_tango": "tango" in sys.modules,
    "name": __name__,
    "arguments": sys.argv[1:],
    "path": sys.path,
    "variables": dict(os.environ),
    "files": [os.readlink(each).partition(":[")[0] for each in paths if os.path.exists(each)],
    "leads_a_session": os.getsid(0) == os.getpid(),
    "parent": os.getppid(),
    "handlers": [str(signal.getsignal(each)) for each in sorted(signal.valid_signals())],
}
print(json.dumps(seen))
print("Ready to accept request", file=sys.stderr)
signal.pause()
"""
FACILITY = "devices: {lab/elt/master: {class: ElementMaster, server: all}}"


@pytest.fixture
def environment(tmp_path):
    # As in `up`. If pytest is a shell's background job, the fork server would inherit SIG_IGN.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    (tmp_path / "program.py").write_text(PROGRAM)
    return {**os.environ, "PYTHONPATH": str(tmp_path), "PYTHONUNBUFFERED": "1"}


@pytest.fixture
def fork_server(environment):
    with contextlib.closing(ForkServer(environment)) as started:
        yield started


@pytest.fixture
def server(tmp_path, environment):
    def make(script=None, python=sys.executable, **variables):
        command = [sys.executable, "-Pm", "program"]
        if script:
            command = [str(path := tmp_path / script)]
            path.write_text(f"#!{python}\n{PROGRAM}")
            path.chmod(0o755)
        return Server("one", [*command, "one"], environment | variables, tmp_path / "one.log")

    return make


def observe(server):
    process, seen = psutil.Process(server.process.pid), json.loads(server.output().split(b"\n")[0])
    return seen | {"title": (process.name(), process.cmdline())}


@pytest.mark.parametrize("script", [None, "ElementServer"])
def test_a_forked_program_is_like_one_that_is_started_anew(fork_server, server, script):
    one, said = server(script, ORBendPoint="giop:tcp:127.0.0.1:"), []
    with Supervisor(said.append) as supervisor:
        supervisor.fork_server = fork_server
        supervisor.start([one])
        fork_server.close()
        forked = observe(one)
        os.kill(one.process.pid, signal.SIGKILL)
        supervisor.run_until(lambda: one.deaths and one.is_ready, 0.02)
        anew = observe(one)
    assert said[1].startswith("one ended on signal 9")
    assert (forked.pop("has_tango"), anew.pop("has_tango")) == (True, False)
    # Anything else that importing Tango came to open would be shared by all the servers.
    assert forked.pop("files") == anew.pop("files") + 4 * ["pipe"]
    assert forked == anew


def test_what_might_notice_the_difference_is_not_forked(fork_server, server, tmp_path):
    (other_python := tmp_path / "python").symlink_to(sys.executable)
    others = [server("TheirServer"), server("ElementServer", other_python), server(OTEL_SDK="x")]
    with (tmp_path / "log").open("ab") as log:
        for each in others:
            assert fork_server.start(each.command, each.environment, log) is None


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_servers_start_without_a_fork_server_that_is_dead_or_hung(
    fork_server, server, monkeypatch, fate
):
    monkeypatch.setattr(module, "_PATIENCE", 0.1)
    process = psutil.Process(fork_server._process.pid)
    process.send_signal(fate)
    with Supervisor(print) as supervisor:
        supervisor.fork_server = fork_server
        supervisor.start([one := server()])
        assert one.is_ready and not one.deaths and not isinstance(one.process, ForkedProcess)
    wait_until(lambda: is_gone(process))


@pytest.mark.forked
def test_the_servers_of_up_share_one_import_and_die_with_it(tmp_path):
    def stack_start(process):
        """Linux chooses it anew for each program that is run, and a fork keeps it."""
        return Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[25]

    (file := tmp_path / "lab.yaml").write_text(FACILITY)
    with Launched(tmp_path / "site") as site:
        up = site.launch("up", file)
        started = children(up)
        assert started.keys() == {"database", "all"}
        assert started["all"].cmdline()[1] == str(BIN / "ElementServer")
        assert stack_start(started["database"]) == stack_start(started["all"])
        up.stop(signal.SIGKILL)
        wait_until(lambda: all(map(is_gone, started.values())))
