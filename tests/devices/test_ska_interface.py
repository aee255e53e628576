"""What every device offers SKA's clients: the events of long-running commands, and logging."""

import socket

import pytest
import tango
from tango import DevFailed, DevState

from tests.devices.log_site import hears, start_logger, start_talkers
from tests.harness import PATIENCE, wait_until
from tests.peers.ska_client import CommandError, TaskStatus, invoke_lrc, run_lrc
from tests.peers.slow import Journal

STAGING, QUEUED, IN_PROGRESS, ABORTED, _, COMPLETED, _, FAILED = TaskStatus


def test_skas_client_follows_our_commands(site):
    journal = Journal(site)
    site.add("Slow", "test/slow/a", Journal=journal.path)
    site.add("LikeSka", "test/slow/b", Journal=journal.path)
    site.add("Rig", "test/rig/1")
    site.start(module="tests.peers.overriders")
    device, like_ska = (site.proxy(f"test/slow/{n}", DevState.ON) for n in "ab")
    events, _ = (site.events(f"test/slow/{n}/_lrcEvent") for n in "ab")
    assert "_lrcEvent" not in site.proxy("test/rig/1").get_attribute_list()

    assert run_lrc(device, "On") == [
        *({"status": status} for status in (STAGING, QUEUED, IN_PROGRESS)),
        {"progress": 50},
        {"status": COMPLETED, "result": [0, "On completed"]},
    ]
    assert not device.read_attribute("_lrcEvent").value
    journal.switch("fail", "a").touch()
    assert run_lrc(device, "Do", "x")[-1] == {"status": FAILED, "result": [3, "it is stuck"]}

    ids = [device.Add([n])[1][0] for n in range(30)]
    wait_until(lambda: device.CheckLongRunningCommandStatus(ids[-1]) == "COMPLETED")
    wait_until(lambda: sum(bool(v) and v[0] in ids for v in events.values) == 4 * len(ids))
    assert device.CheckLongRunningCommandStatus("other") == "NOT_FOUND"

    journal.switch("hold", "a").touch()
    for end in (
        device.Init,
        lambda: tango.DeviceProxy(device.adm_name()).DevRestart(device.name()),
    ):
        updates = []
        running = invoke_lrc(lambda seen=updates, **news: seen.append(news), device, "Do", ["y"])
        assert device.CheckLongRunningCommandStatus(running.command_id) == "IN_PROGRESS"
        end()
        running.wait()
        assert updates[-1] == {"status": ABORTED, "result": [7, "the device stopped"]}

    with pytest.raises(CommandError, match="already in ON"):
        run_lrc(like_ska, "On")
    assert run_lrc(like_ska, "Off")[-1]["status"] == COMPLETED
    assert like_ska.serialNumber == "Off"
    with pytest.raises(DevFailed, match="not allowed in OFF"):
        like_ska.Do("x")
    journal.switch("hold", "b").touch()
    held = like_ska.Off()[1][0]
    assert run_lrc(like_ska, "AbortCommands")[-1]["status"] == COMPLETED
    assert like_ska.CheckLongRunningCommandStatus(held) == "ABORTED"


def test_skas_log_line_goes_to_the_logging_targets(site, tmp_path_factory):
    _, logger = start_logger(site)
    server, talker = start_talkers(site, "test/talk/1")
    assert (talker.loggingLevel.name, talker.loggingTargets) == ("INFO", ("tango::logger",))
    file, unix = site.folder / "ska.log", tmp_path_factory.mktemp("s") / "log"
    with (
        socket.socket(type=socket.SOCK_DGRAM) as udp,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as local,
    ):
        udp.bind(("127.0.0.1", 0))
        local.bind(str(unix))
        talker.loggingLevel = 3
        targets = "console::cout", f"file::{file}", f"syslog::file://{unix}"
        targets += (f"syslog::udp://127.0.0.1:{udp.getsockname()[1]}",)
        talker.loggingTargets = targets
        talker.Say(["INFO", "too quiet"])
        talker.Say(["WARNING", "a|b"])
        ending = "|tango-device:test/talk/1|a|b"
        for listener in (udp, local):
            listener.settimeout(PATIENCE)
            assert listener.recv(2000).decode().endswith(ending)
    server.wait_for(ending)
    (line,) = wait_until(lambda: file.exists() and file.read_text().splitlines())
    assert line.endswith(ending) and line.split("|")[2:5:2] == ["WARNING", "Say"]
    assert talker.get_logging_level() == 3
    assert hears(logger, "too quiet") and "too quiet" not in server.output

    with pytest.raises(DevFailed, match="is not console::cout"):
        talker.loggingTargets = ["mail::me"]
    assert talker.loggingTargets == targets
    talker.loggingTargets = []
    assert not talker.loggingTargets

    site.configure("test/talk/1", LoggingLevelDefault=5, LoggingTargetsDefault="console")
    talker.Init()
    talker.Say(["DEBUG", "in detail"])
    server.wait_for("|tango-device:test/talk/1|in detail")

    logger.Log(["0", "WARN", "ska/sub/1", line.replace("a|b", "from SKA"), "", ""])
    assert hears(logger, "from SKA")["message"] == "from SKA"
