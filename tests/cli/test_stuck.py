import contextlib
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request

import pytest
import tango
from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.runtime import running_time
from tests.facility.launched import Launched, children, is_gone
from tests.harness import free_port, wait_until


def invoke(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments])


def stick(device, where):
    device.set_timeout_millis(200)
    with contextlib.suppress(tango.DevFailed):
        device.Stick(where)
    device.set_timeout_millis(3000)


def test_time_spent_waiting_for_a_processor_or_suspended_does_not_count(monkeypatch):
    now, waits = [0.0], {"1": 0.0}
    monkeypatch.setattr(running_time, "time", type("T", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(running_time, "_waits", lambda pid: dict(waits))
    clock = running_time.RunningTime(1)

    def after(seconds, waited):
        now[0] += seconds
        waits["1"] += waited
        return clock.read()

    assert [after(10, 0), after(10, 8), after(10, 30), after(3600, 0)] == [10, 12, 13, 28]


def test_a_process_that_shares_its_processor_has_less_running_time():
    spin = f"import os; os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])\nwhile 1: pass"
    spinners = [subprocess.Popen([sys.executable, "-Sc", spin]) for _ in range(3)]
    try:
        began, clock = time.monotonic(), running_time.RunningTime(spinners[0].pid)
        wait_until(lambda: time.monotonic() - began > 0.5)
        assert clock.read() < 0.7 * (time.monotonic() - began)
    finally:
        for each in spinners:
            each.kill()
            each.wait()


def ask_endpoint(port):
    try:
        return urllib.request.urlopen(f"http://127.0.0.1:{port}/", timeout=3).read().decode()
    except urllib.error.HTTPError as error:
        return f"{error.code} {error.read().decode()}"
    except TimeoutError:
        return "silent"


@pytest.mark.system
def test_a_program_that_does_not_use_serve_has_the_endpoint_too(site):
    port = free_port()
    site.add("Sticking", "lab/stick/1", server="Sticking/one")
    variables = {"SKA_ELEMENTS_HEALTH": str(port), "WITHOUT_SERVE": "1", "PYTHONUNBUFFERED": "1"}
    site.start(module="tests.peers.sticking", env=variables)
    wait_until(lambda: ask_endpoint(port) == "ok\n")
    stick(site.proxy("lab/stick/1", tango.DevState.ON), "worker")
    wait_until(lambda: ask_endpoint(port).startswith("503 the worker of lab/stick/1"))


@pytest.mark.system
def test_ping_status_and_the_endpoint_notice_what_tangos_ping_does_not(site):
    def probe():
        return ask_endpoint(port)

    port = free_port()
    site.add("Sticking", "lab/stick/1", server="Sticking/one")
    server = site.start(module="tests.peers.sticking", env={"SKA_ELEMENTS_HEALTH": str(port)})
    device = site.proxy("lab/stick/1", tango.DevState.ON)
    for where, words in [
        ("worker", "the worker of lab/stick/1 has been at one job for"),
        ("link", "the thread link lab/stick/1 has been at one job for"),
        ("publisher", "the publisher has been at one batch"),
    ]:
        device.Init()
        wait_until(lambda: probe() == "ok\n")
        assert invoke("ping", "Sticking/one").exit_code == 0
        assert invoke("status", "--check").exit_code == 0
        stick(device, where)
        wait_until(lambda words=words: probe().startswith(f"503 {words}"))
        assert device.ping() >= 0
        result = invoke("ping", "Sticking/one", "--lenient")
        assert result.exit_code == 1 and words in result.output
        result = invoke("status", "--check")
        assert result.exit_code == 1 and words in result.output
        device.Free()
    assert "in stay_here" in server.output

    device.Init()
    stick(device, "monitor")
    wait_until(lambda: probe().startswith("503 a request has held lab/stick/1"))
    assert invoke("ping", "Sticking/one", "--lenient").exit_code == 1


@pytest.mark.forked
@pytest.mark.system
def test_up_restarts_hung_servers_with_their_stacks_kept_and_spares_a_busy_one(tmp_path):
    program = tmp_path / "Sticking"
    program.write_text(f"#!{sys.executable}\nfrom tests.peers.sticking import main\nmain()")
    program.chmod(0o755)
    kinds = ("worker", "gil", "frozen", "busy")
    entries = (f"  lab/stick/{k}: {{class: Sticking, server: Sticking/{k}}}\n" for k in kinds)
    (tmp_path / "lab.yaml").write_text("devices:\n" + "".join(entries))
    with Launched(tmp_path / "site") as site:
        options = {"env": {"PATH": str(tmp_path)}}
        up = site.launch("up", tmp_path / "lab.yaml", "--hung-after", 4, **options)
        first = children(up)
        site.proxy("lab/stick/busy").BeBusy()
        stick(site.proxy("lab/stick/worker"), "worker")
        stick(site.proxy("lab/stick/gil"), "gil")
        first["frozen"].suspend()
        for kind, frame in [("worker", "stay_here"), ("gil", "hold_the_gil"), ("frozen", "serve")]:
            up.wait_for(f"Sticking/{kind} restarted", 120)
            log = (site.folder / f"state/logs/Sticking.{kind}.log").read_text()
            assert f"in {frame}\n" in log.partition("Fatal Python error: Aborted")[2]
            assert is_gone(first[kind])
        assert "has hung: the worker of lab/stick/worker has been at one job" in up.output

        first["database"].suspend()
        up.wait_for("database restarted", 120)
        assert not is_gone(first["busy"]) and up.output.count("has hung") == 4
