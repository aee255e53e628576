import os
import signal
import sys

import psutil
import pytest

from ska_elements.facility import supervisor as module
from ska_elements.facility.supervisor import Server, Supervisor
from tests.facility.launched import is_gone
from tests.harness import wait_until

SERVE = "print('Ready to accept request'); signal.pause()"


@pytest.fixture
def server(tmp_path):
    def make(name, code):
        command = [sys.executable, "-uSc", f"import os, signal, sys, time\n{code}"]
        return Server(name, command, os.environ, tmp_path / f"{name}.log")

    return make


def test_a_server_that_keeps_failing_is_retried_ever_more_slowly_and_spares_the_rest(server):
    bad, good, said = server("bad", "sys.exit('no such licence')"), server("good", SERVE), []
    with Supervisor(said.append) as supervisor:
        supervisor.start([bad, good])
        supervisor.run_until(lambda: bad.deaths == 3, 0.02)
        assert good.is_ready and not good.deaths
    deaths = [line.split("; ")[:2] for line in said if line.startswith("bad")]
    assert deaths == [["bad exited with status 1", f"next start in {s} s"] for s in (0.5, 1, 2)]
    assert said.count("  | no such licence") == 3


def test_groups_stop_in_reverse_order_on_a_signal(server, tmp_path):
    def noting(name, delay):
        note = f"(time.sleep({delay}), open('{tmp_path}/order', 'a').write('{name} '), os._exit(0))"
        return server(name, f"signal.signal(signal.SIGTERM, lambda *_: {note}); {SERVE}")

    with Supervisor(print) as supervisor:
        supervisor.start([noting("database", 0)])
        supervisor.start([noting("device", 0.2)])
        signal.raise_signal(signal.SIGTERM)
        supervisor.run_until(lambda: False)
    assert (tmp_path / "order").read_text() == "device database "


@pytest.mark.parametrize(("grace", "signals"), [(0.1, 1), (3600, 2)])
def test_a_stubborn_server_is_killed_with_its_children(server, monkeypatch, grace, signals):
    monkeypatch.setattr(module, "GRACE", grace)
    deaf = "signal.signal(signal.SIGTERM, signal.SIG_IGN)"
    stubborn, said = server("stubborn", f"{deaf}; os.fork() or time.sleep(600); {SERVE}"), []
    with Supervisor(said.append) as supervisor:
        supervisor.start([stubborn])
        parent = psutil.Process(stubborn.process.pid)
        (child,) = parent.children()
        for _ in range(signals):
            signal.raise_signal(signal.SIGINT)
    assert said[-1] == "stubborn did not stop, and is killed"
    wait_until(lambda: is_gone(parent) and is_gone(child))


def test_a_log_is_moved_aside_at_its_limit(server, monkeypatch):
    monkeypatch.setattr(module, "MAX_LOG_BYTES", 1000)
    loud = server("loud", "os.write(1, b'Ready to accept request' + b'x' * 2000); signal.pause()")
    with Supervisor(print) as supervisor:
        supervisor.start([loud])
        assert loud.is_ready
    assert loud.log.stat().st_size == 0
    assert loud.log.with_suffix(".log.1").read_text().count("x") == 2000


def test_no_more_than_a_few_servers_are_starting_at_a_time(server, monkeypatch):
    monkeypatch.setattr(module, "_STARTING_AT_ONCE", 1)
    code = f"print(time.time()); time.sleep(0.1); print(time.time()); {SERVE}"
    group = [server("first", code), server("second", code)]
    with Supervisor(print) as supervisor:
        supervisor.start(group)
    times = [float(line) for each in group for line in each.log.read_text().split()[:2]]
    assert times == sorted(times)
