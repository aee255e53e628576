"""Nobody who only watches can stop a server."""

import concurrent.futures
import json
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import tango

from ska_elements.runtime.publish.backlog import MAX_BYTES
from tests.harness import PATIENCE, Site, free_port, is_stopped, wait_until
from tests.hosts import hosts
from tests.runtime.rigs import put

DEVICE = "test/one/1"
DISCONNECTED = "disconnected the client at 127.0.0.1:"


def start(site, **options):
    site.add("Bulk", DEVICE)
    return site.start("one", "tests.peers.bulk", **options), site.proxy(DEVICE, tango.DevState.ON)


def onlookers(site, bulk, *commands):
    """Start clients together, and wait until they get events."""
    started = [
        site.run([sys.executable, "-m", "tests.peers.onlooker", *command.split()])
        for command in commands
    ]
    wait_until(lambda: put(bulk, "note", "?") or all("probed" in each.output for each in started))
    return started


def heard(client, name):
    lines = [line.split() for line in client.output.splitlines()]
    return [int(line[1]) if line[1].isdigit() else line[1] for line in lines if line[0] == name]


def send(bulk, name, first, last, pause=0):
    bulk.Send(json.dumps([name, first, last, pause]))


def send_in_step(bulk, name, client, first, last, step):
    """Send no faster than a healthy client takes it, however slow the machine is."""
    for number in range(first, last + 1, step):
        send(bulk, name, number, number + step - 1)
        client.wait_for(f"{name} {number + step - 1}\n")


def test_a_stopped_client_holds_up_nothing_and_catches_up(site):
    process, bulk = start(site)
    counts = {"image": 2, "array": 5, "names": 5, "text": 5, "encoded": 5}  # 23 MB
    names = [*counts, "array.archive"]
    stopped, healthy = onlookers(site, bulk, *[f"{DEVICE} 0 {' '.join(names)}"] * 2)
    stopped.send(signal.SIGSTOP)
    for name, count in counts.items():
        send_in_step(bulk, name, healthy, 1, count, count)
        assert bulk.read_attribute(name).value is not None
    stopped.send(signal.SIGCONT)
    stopped.wait_for("encoded 5\n")
    for name in names:
        wanted = list(range(1, counts[name.partition(".")[0]] + 1))
        for client in (stopped, healthy):
            assert [n for n in heard(client, name) if n in wanted] == wanted
    assert DISCONNECTED not in process.output


def test_a_slow_client_does_not_set_the_pace(site):
    _, bulk = start(site)
    (healthy,) = onlookers(site, bulk, f"{DEVICE} 0 array")
    command = [sys.executable, "-m", "tests.peers.onlooker", DEVICE, "0.5", "array"]
    slow = site.run(command, env={"TANGO_EVENT_BUFFER_HWM": "2"})
    wait_until(lambda: put(bulk, "note", "?") or "probed" in slow.output)
    send_in_step(bulk, "array", healthy, 1, 300, 50)
    assert heard(healthy, "array")[1:] == list(range(1, 301))
    assert 1 < len(heard(slow, "array")) < 200


def test_a_client_that_stays_stopped_is_disconnected_and_comes_back(site):
    process, bulk = start(site)
    stopped, healthy = onlookers(site, bulk, *[f"{DEVICE} 0 array"] * 2)
    stopped.send(signal.SIGSTOP)
    last = 0
    while DISCONNECTED not in process.output:
        assert last * 400_000 < MAX_BYTES
        send(bulk, "array", last + 1, last := last + 10, 0.02)
        healthy.wait_for(f"array {last}\n")
    process.wait_for(f"(process {stopped.pid})")
    assert process.output.count(DISCONNECTED) == wait_until(lambda: bulk.disconnectedClients) == 1
    stopped.send(signal.SIGCONT)
    stopped.wait_for("array API_EventTimeout\n", timeout=30)
    stopped.wait_for(f"array {last}\n")
    wait_until(
        lambda: send(bulk, "array", last + 1, last + 1) or heard(stopped, "array")[-1] == last + 1
    )
    healthy.wait_for(f"array {last + 1}\n")
    assert heard(healthy, "array")[1 : last + 2] == list(range(1, last + 2))


@pytest.mark.system
@pytest.mark.parametrize(("name", "size"), [("encoded", 400_000), ("medium", 16_400)])
def test_memory_is_bounded_whoever_pushes_and_on_fixed_ports(site, name, size):
    ports = {f"TANGO_ZMQ_{kind}_PORT": str(free_port()) for kind in ("EVENT", "HEARTBEAT")}
    process, bulk = start(site, env=ports)
    stopped, healthy = onlookers(site, bulk, *[f"{DEVICE} 0 {name}"] * 2)
    server = psutil.Process(process.pid)
    before = server.memory_info().rss
    stopped.send(signal.SIGSTOP)
    step, last = 2**23 // size, 0
    while DISCONNECTED not in process.output:
        send_in_step(bulk, name, healthy, last + 1, last := last + step, step)
        assert server.memory_info().rss - before < 2 * MAX_BYTES
    assert f"(process {stopped.pid})" in process.output
    assert heard(healthy, name)[1:] == list(range(1, last + 1))


READER = """
import os, sys, tango
proxy = tango.DeviceProxy(sys.argv[1])
proxy.StopAtNextRead(os.getpid())
proxy.read_attributes(sys.argv[2:])
"""


def test_a_client_that_stops_during_a_large_reply_holds_up_no_other_reader(site):
    # Tango would free the others by giving up on the reply after 5 s.
    site.add("Bulk", DEVICE)
    site.run(
        [sys.executable, "-m", "tests.peers.bulk", "one", "-ORBserverCallTimeOutPeriod", "900000"]
    ).wait_for("Ready to accept request")
    bulk = site.proxy(DEVICE, tango.DevState.ON)
    bulk.set_timeout_millis(PATIENCE * 1000)
    send(bulk, "image", 1, 1)
    wait_until(lambda: bulk.image is not None)
    names = ["image", "huge", "level"]
    reader = site.run([sys.executable, "-c", READER, DEVICE, *names])
    wait_until(lambda: is_stopped(reader.pid))
    for _ in range(3):
        assert [np.max(each.value) for each in bulk.read_attributes(names)] == [1, 1, 0]


def test_replies_stay_whole_while_the_value_changes(site):
    _, bulk = start(site)
    site.events(f"{DEVICE}/array")
    send(bulk, "array", 1, 10**6, 0.005)
    wait_until(lambda: bulk.array is not None)

    def read(_):
        values = [tango.DeviceProxy(DEVICE).array for _ in range(15)]
        return all(value.min() == value.max() for value in values)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert all(pool.map(read, range(4)))


@pytest.mark.system
def test_a_client_that_is_stopped_again_and_again_loses_nothing(site):
    process, bulk = start(site)
    starved, healthy = onlookers(site, bulk, *[f"{DEVICE} 0 array"] * 2)
    for first in range(1, 800, 50):  # 320 MB in all, and 20 MB during each stop
        starved.send(signal.SIGSTOP)
        send_in_step(bulk, "array", healthy, first, first + 49, 50)
        starved.send(signal.SIGCONT)
        starved.wait_for(f"array {first + 49}\n")
    assert heard(starved, "array")[1:] == heard(healthy, "array")[1:] == list(range(1, 801))
    assert DISCONNECTED not in process.output


IN_A_TEST_CONTEXT = """
import json, time, tango
from tango.test_context import DeviceTestContext
from ska_elements.runtime.server import startup
from tests.harness import wait_until
from tests.peers.bulk import Bulk

with DeviceTestContext(Bulk, host="127.0.0.1", timeout=40) as bulk:
    heard = []
    number = bulk.subscribe_event("array", tango.EventType.CHANGE_EVENT, heard.append)
    wait_until(lambda: bulk.Send(json.dumps(["array", 7, 7, 0])) or len(heard) > 1)
    bulk.unsubscribe_event(number)
    wait_until(startup.has_event_socket)
print("heard", heard[-1].attr_value.value.sum())
"""


def test_a_device_works_in_pytangos_test_context(site):
    process = site.run([sys.executable, "-c", IN_A_TEST_CONTEXT], cwd=site.folder)
    assert process.popen.wait(2 * PATIENCE) == 0
    assert "heard 350000.0" in process.output


@pytest.mark.system
def test_a_stopped_client_of_a_forwarded_attribute_holds_up_nothing(site):
    _, bulk = start(site)
    model = "test/model/1"
    items = [f"{name} = {DEVICE}/{name}" for name in ("array", "note")]
    site.add("TelModel", model, "model", ForwardedItems=items)
    process = site.start("model")
    assert site.proxy(model).get_attribute_config("array").root_attr_name.endswith("/array")
    stopped, healthy = onlookers(site, bulk, *[f"{model} 0 array"] * 2)
    stopped.send(signal.SIGSTOP)
    last = 0
    while DISCONNECTED not in process.output:
        assert last * 400_000 < 3 * MAX_BYTES
        send_in_step(bulk, "array", healthy, last + 1, last := last + 40, 40)
        assert site.proxy(model).array[0] == last
    assert set(heard(healthy, "array")) >= set(range(1, last + 1))


@pytest.mark.system
@pytest.mark.forked
def test_a_client_behind_a_slow_network_is_disconnected_and_comes_back(tmp_path, monkeypatch):
    with hosts(2) as (near, far), Site(tmp_path, host=near.address) as site:
        monkeypatch.setenv("TANGO_HOST", site.tango_host)
        process, bulk = start(site, env={"ORBendPoint": f"giop:tcp:{near.address}:{free_port()}"})
        slow = site.run(
            [*far.prefix, sys.executable, "-m", "tests.peers.onlooker", DEVICE, 0, "array"]
        )
        (healthy,) = onlookers(site, bulk, f"{DEVICE} 0 array")
        wait_until(lambda: put(bulk, "note", "?") or "probed" in slow.output)
        shaping = "tc qdisc add dev to2 root tbf rate 8mbit burst 32kb latency 100ms"
        subprocess.run(shaping.split(), check=True)
        last = 0
        while f"disconnected the client at {far.address}:" not in process.output:
            assert last * 400_000 < 3 * MAX_BYTES
            send_in_step(bulk, "array", healthy, last + 1, last := last + 40, 40)
        slow.wait_for("array API_EventTimeout\n", timeout=30)
        wait_until(lambda: heard(slow, "array")[-1] == last)
        assert heard(healthy, "array")[1:] == list(range(1, last + 1))
