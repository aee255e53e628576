import contextlib
import json
import os
import signal
import socket
import sqlite3

import pytest
import tango
from tango import DevState

from ska_elements.logs import history, queue
from ska_elements.logs.record import LoggingLevel
from ska_elements.model import AdminMode, HealthState
from tests.devices.log_site import (
    LOGGER,
    TALKER,
    hears,
    messages,
    records,
    start_logger,
    start_talkers,
)
from tests.harness import Site, wait_until

OFF, FATAL, ERROR, WARNING, INFO, DEBUG = LoggingLevel


def levels(device):
    return device.elementLoggingLevel, device.centralLoggingLevel, device.storageLoggingLevel


def stored(device):
    return bytes(device.GetLogFile(0)).decode()


def test_each_target_has_its_own_level_with_the_loggers_default(site):
    _, logger = start_logger(
        site, CentralLoggingLevelDefault="error", StorageLoggingLevelDefault="debug"
    )
    site.add("Talker", "test/talk/own", "talk", ElementLoggingLevelDefault="OFF")
    _, talker = start_talkers(site, "test/talk/1")
    own = site.proxy("test/talk/own")
    assert (levels(talker), levels(own)) == ((INFO, ERROR, DEBUG), (OFF, ERROR, DEBUG))
    events = site.events(f"{LOGGER}/logRecords")
    for level in ("DEBUG", "INFO", "WARNING", "ERROR"):
        own.Say([level, f"own {level}"])
        talker.Say([level, f"said {level}"])
    last = hears(logger, "said ERROR")
    assert (last["level"], last["source"], last["via"]) == ("ERROR", "test/talk/1", [])
    assert messages(logger, source="test/talk/*") == ["said INFO", "said WARNING", "said ERROR"]
    assert messages(logger, target="central") == ["own ERROR", "said ERROR"]
    assert [line.split(": ")[1] for line in stored(talker).splitlines()] == [
        f"said {level}" for level in ("DEBUG", "INFO", "WARNING", "ERROR")
    ]
    wait_until(lambda: talker.Say(["INFO", "for an event"]) or "an event" in str(events.values))
    assert json.loads(events.values[-1][-1]) in records(logger)

    talker.UseModuleLogger()
    assert hears(logger, "on the worker")["source"] == "test/talk/1"
    own.elementLoggingLevel = INFO
    own.UseModuleLogger()
    hears(logger, "on the worker", source="test/talk/own")
    assert hears(logger, "it failed", source="test/talk/own")["message"].endswith("KeyError: 'key'")
    assert hears(logger, "in a command")["message"] == "__main__: in a command, at 5 \u03a9"
    assert "5 \u03a9" in stored(own)
    assert not messages(logger, text="chatter")

    site.configure(LOGGER, ElementLoggingLevelDefault="WARN")
    wait_until(lambda: talker.elementLoggingLevel == WARNING)
    assert own.elementLoggingLevel == INFO
    own.Init()
    assert own.elementLoggingLevel == OFF
    with pytest.raises(tango.DevFailed, match="numbered from 0"):
        talker.GetLogFile(5)


def test_a_plain_device_is_heard_and_levels_are_set_by_pattern(site):
    _, logger = start_logger(site)
    site.add("PlainTalker", "test/plain/1", "talk", logging_target=f"device::{LOGGER}")
    site.configure("test/plain/1", logging_level="INFO")
    for name in ("test/plain/2", "test/viewer/1"):
        site.add("PlainTalker", name, "talk")
    process, one, two = start_talkers(site, "test/talk/1", "test/talk/2")
    plain, silent = site.proxy("test/plain/1"), site.proxy("test/plain/2")
    logger.add_logging_target("device::test/viewer/1")
    logger.add_logging_target(f"device::{LOGGER}")
    logger.set_logging_level(DEBUG)
    plain.Say(["info", "100% plain"])
    plain.Say(["warn", "a plain warning"])
    assert hears(logger, "plain warning")["level"] == "WARNING"
    assert hears(logger, "100% plain")["source"] == "test/plain/1"
    assert messages(logger, target="central") == ["a plain warning"]
    assert "test/plain/1: 100% plain" in stored(logger)
    process.wait_for(f"viewer: WARN {LOGGER} [test/plain/1] a plain warning")

    set_ = logger.SetElementLoggingLevel([[DEBUG, ERROR], ["TEST/talk/*", "*/talk/2"]])
    assert list(set_) == ["test/talk/1", "test/talk/2"]
    logger.SetStorageLoggingLevel([[OFF], ["test/talk/1"]])
    assert list(logger.SetCentralLoggingLevel([[INFO], ["test/*/2"]])) == [
        "test/plain/2",
        "test/talk/2",
    ]
    assert (levels(one), levels(two)) == ((DEBUG, WARNING, OFF), (ERROR, INFO, INFO))
    silent.Say(["info", "for the centre alone"])
    hears(logger, "centre alone", target="central")
    assert not messages(logger, text="centre alone")
    assert len(messages(logger, text="plain warning")) == 1

    site.add("Talker", "test/talk/3", "absent")
    for argument, complaint in [
        ([[INFO], ["test/talk/*"]], "set on 2, but not on 1: test/talk/3: it is not running"),
        ([[INFO], ["no/such/*"]], r"no device matches no/such/\*"),
        ([[INFO], ["sys/*"]], r"no device matches sys/\*"),
        ([[INFO], ["sys/tg_test/1"]], "sys/tg_test/1: it is not running"),
        ([[9], ["*"]], "9 is not a level"),
        ([[1, 2], ["*"]], "one level or one for each"),
    ]:
        with pytest.raises(tango.DevFailed, match=complaint):
            logger.SetElementLoggingLevel(argument)
    with pytest.raises(tango.DevFailed, match="six strings"):
        logger.Log(["too", "few"])
    logger.Init()
    hears(logger, "100% plain")
    logger.adminMode = AdminMode.OFFLINE
    with pytest.raises(tango.DevFailed, match="not in service"):
        logger.GetLogs("")


def test_records_wait_for_a_logger_that_is_late_or_hung_and_arrive_once(site):
    talking, talker = start_talkers(site, "test/talk/1")
    site.add("Logger", LOGGER, "logger", CentralLoggingLevelDefault="OFF")
    wait_until(lambda: talker.centralLoggingLevel == OFF)
    talker.Say(["INFO", "early"])
    process, logger = site.start("logger"), site.proxy(LOGGER)
    hears(logger, "early")
    process.send(signal.SIGSTOP)
    talker.Say(["INFO", "while hung"])
    with pytest.raises(tango.DevFailed):  # By now the talker's call has timed out too.
        logger.ping()
    process.send(signal.SIGCONT)
    talker.Say(["INFO", "last words"])
    hears(logger, "last words")
    talker.Say(["INFO", "at exit"])
    assert talking.stop() == 0
    assert messages(logger, source="test/talk/1") == [
        "early",
        "while hung",
        "last words",
        "at exit",
    ]


def test_no_stuck_target_blocks_a_device_and_what_is_dropped_is_counted(site):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        target = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        process, logger = start_logger(site, StorageLoggingTarget=target)
        site.add("Talker", "test/talk/1", "talk")
        # The server's standard error is a pipe that nobody reads.
        pipe = site.folder / "stderr"
        os.mkfifo(pipe)
        reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
        site.start("talk", TALKER, prefix=["sh", "-c", 'exec "$@" 2>"$0"', pipe])
        talker = site.proxy("test/talk/1", DevState.ON)
        talker.add_logging_target(f"device::{LOGGER}")
        talker.set_logging_level(DEBUG)
        process.send(signal.SIGSTOP)
        health = site.events("test/talk/1/testMode")
        for _ in range(queue.CAPACITY // 500 + 8):
            talker.Flood(500)
        assert talker.droppedLogRecords > 3000
        talker.testMode = 1
        health.wait_value(1)
        with pytest.raises(tango.DevFailed, match=f"stored by {target}"):
            talker.GetLogFile(0)
        talker.set_logging_level(OFF)
        process.send(signal.SIGCONT)
        talker.Say(["INFO", "the newest is kept"])
        hears(logger, "the newest is kept")
        hears(logger, "log records are being dropped")
        os.close(reader)


@pytest.mark.forked
def test_a_central_logger_finds_an_elements_and_catches_up(tmp_path):
    with Site(tmp_path / "element") as element, Site(tmp_path / "centre") as centre:
        master = element.full_name("test/elt/master")
        central_process, central = start_logger(
            centre, "centre/elt/logger", "central", ElementMasters=master
        )
        wait_until(lambda: "not defined" in str(central.healthInfo))
        element.add("ElementMaster", "test/elt/master", "logger", CentralLoggingLevelDefault="OFF")
        process, _ = start_logger(element)
        _, talker = start_talkers(element, "test/talk/1")
        talker.Say(["INFO", "only for the element"])
        talker.Say(["WARNING", "for the centre"])
        assert hears(central, "for the centre")["via"] == [element.full_name(LOGGER)]
        assert list(central.elementLoggers) == [element.full_name(LOGGER)]
        wait_until(lambda: central.healthState == HealthState.OK)
        for pattern in ("test/talk/*", element.full_name("*/talk/1")):
            done = central.SetCentralLoggingLevel([[INFO], [pattern]])
            assert list(done) == [element.full_name("test/talk/1")]
        with pytest.raises(tango.DevFailed, match="not the facility of any"):
            central.SetCentralLoggingLevel([[INFO], [centre.full_name("*")]])
        talker.Say(["INFO", "now for the centre too"])
        hears(central, "centre too")
        central.Init()

        process.kill()
        wait_until(lambda: central.healthState == HealthState.DEGRADED)
        talker.Say(["WARNING", "meanwhile"])
        process = element.start("logger")
        hears(central, "meanwhile")
        central_process.stop()
        central_process = centre.start("central")
        central = centre.proxy("centre/elt/logger", tango.DevState.ON)
        wait_until(lambda: central.healthState == HealthState.OK)
        said = [m for m in messages(central, source="test/talk/1") if " set " not in m]
        assert said == ["for the centre", "now for the centre too", "meanwhile"]
        wait_until(lambda: central.healthState == HealthState.OK)
        assert central_process.stop() == 0

        logger = element.proxy(LOGGER, tango.DevState.ON)
        for number in range(2):
            talker.Say(["WARNING", f"before restart {number}"])
            hears(logger, f"before restart {number}")
            process.stop()
            process = element.start("logger")
            logger = element.proxy(LOGGER, tango.DevState.ON)
        centre.start("central")
        central = centre.proxy("centre/elt/logger", tango.DevState.ON)
        talker.Say(["WARNING", "at last"])
        hears(central, "at last")
        later = [m for m in messages(central, source="test/talk/1") if " set " not in m]
        assert later == [*said, "before restart 0", "before restart 1", "at last"]


@pytest.mark.forked
def test_a_new_centre_gets_each_earlier_record_once_though_it_is_killed_in_mid_page(tmp_path):
    with Site(tmp_path / "element") as element, Site(tmp_path / "centre") as centre:
        element.add("ElementMaster", "test/elt/master", "logger")
        process, logger = start_logger(element)
        _, talker = start_talkers(element, "test/talk/1")
        said = [f"number {number}" for number in range(2 * queue.BATCH)]
        for message in said:
            talker.Say(["WARNING", message])
        hears(logger, said[-1])
        process.stop()
        element.start("logger")

        path = centre.folder / "state" / "centre@elt@logger.logs.sqlite"
        path.parent.mkdir(exist_ok=True)
        with contextlib.closing(sqlite3.connect(path)) as file:
            history.FORMAT.create(file)
            file.execute(
                f"CREATE TRIGGER stall BEFORE INSERT ON records WHEN new.message = '{said[-1]}' "
                "BEGIN SELECT RAISE(FAIL, 'stalled'); END"
            )
        masters = element.full_name("test/elt/master")
        process, central = start_logger(centre, "centre/elt/logger", ElementMasters=masters)
        wait_until(lambda: "stalled" in str(central.healthInfo))
        process.kill()
        with contextlib.closing(sqlite3.connect(path)) as file:
            file.execute("DROP TRIGGER stall")
        centre.start("logger")
        central = centre.proxy("centre/elt/logger", DevState.ON)
        hears(central, said[-1])
        assert messages(central, text="number") == said
