import dataclasses
import json
import shutil
import signal
import subprocess
import time

import psutil
import pytest
import tango

from ska_elements.alarms.report import all_entries
from ska_elements.model import HealthState
from tests.devices.alarm_site import (
    ACKNOWLEDGED,
    ALARM,
    HANDLER,
    NORMAL,
    OUT_OF_SERVICE,
    RETURNED,
    SHELVED,
    VALID,
    data,
    expect,
    journal,
    put,
    start_gauges,
    start_handler,
)
from tests.harness import wait_until

HIGH = "tag=High;formula=vac/gauge/a/p > 1"
LAST = "lastJournalId"


def test_nothing_is_lost_by_kill_init_or_restart(site, tmp_path):
    start_gauges(site, a="Gauge")
    (tmp_path / "rules.csv").write_text(
        "tag,formula,latch\nLatched,vac/gauge/a/t > 1,yes\nReturned,vac/gauge/a/t > 1,\n"
    )
    process, handler = start_handler(site, HIGH, RuleFile=tmp_path / "rules.csv")
    for tag in ("Parked", "Brief", "Off"):
        handler.Load(HIGH.replace("High", tag))
    put(site, "a", p=2, t=2)
    expect(handler, "Latched", ALARM)
    put(site, "a", t=0)
    expect(handler, "Returned", RETURNED)
    expect(handler, "High", ALARM)
    handler.Shelve(["Parked", "duration=30min"])
    until = data(handler, "Parked")["shelved_until"]
    handler.Disable("Off")
    handler.Shelve(["Brief", "duration=0.5s"])
    acknowledged = time.time()
    handler.Ack(["High", "user=operator"])
    process.kill()
    killed = time.time()

    states = {
        "High": ACKNOWLEDGED,
        "Latched": ALARM,
        "Returned": RETURNED,
        "Parked": SHELVED,
        "Off": OUT_OF_SERVICE,
    }

    def same_as_before():
        proxy = site.proxy(HANDLER)
        wait_until(lambda: proxy.GetAlarmStats())
        assert {tag: proxy.read_attribute(f"alarm{tag}").value for tag in states} == states
        expect(proxy, "Returned", RETURNED, VALID)
        expect(proxy, "Brief", ALARM)
        assert data(proxy, "Parked")["shelved_until"] == until
        assert data(proxy, "High")["last_action"]["user"] == "operator"
        assert [entry["event"] for entry in journal(proxy, tag="High")] == ["rise", "ack"]

    process = site.start()
    same_as_before()
    events = site.events(f"{HANDLER}/alarmHigh")
    handler.Init()
    same_as_before()
    site.proxy("dserver/ElementServer/one").DevRestart(HANDLER)
    same_as_before()
    assert process.stop() == 0
    site.start()
    same_as_before()
    assert set(events.values) <= {ACKNOWLEDGED, None}
    own = [entry for entry in journal(site.proxy(HANDLER)) if not entry["tag"]]
    spells = [pair for pair in zip(own[1::2], own[2::2], strict=True) if "held up" not in str(pair)]
    assert {(down["event"], up["event"]) for down, up in spells} == {("handler down", "handler up")}
    assert ["without notice" in down["detail"] for down, _ in spells] == [True, *[False] * 3]
    assert acknowledged <= spells[0][0]["time"] <= killed <= spells[0][1]["time"]


def test_a_state_folder_that_has_gone_is_told_until_that_is_acknowledged(site):
    process, handler = start_handler(site)
    handler.Load("tag=Loaded;formula=1")
    wait_until(lambda: site.db.get_device_attribute_property(HANDLER, [LAST])[LAST])
    process.kill()
    shutil.rmtree(site.folder / "state")
    site.start()
    for _ in range(2):
        expect(handler, "InputFailure", ALARM)
        assert handler.healthState == HealthState.DEGRADED
        assert "it is gone" in "".join(handler.healthInfo)
        handler.Init()
    handler.Ack(["InputFailure"])
    handler.Init()
    expect(handler, "InputFailure", NORMAL)
    assert handler.healthState == HealthState.OK


def test_a_journal_that_is_emptied_in_use_is_told_and_keeps_its_rules(site):
    process, handler = start_handler(site)
    handler.Load("tag=Loaded;formula=1")
    (file,) = (site.folder / "state").glob("*.sqlite")
    file.write_bytes(b"")
    handler.Ack(["Loaded"])
    expect(handler, "InputFailure", ALARM)
    assert "journal damaged" in [entry["event"] for entry in journal(handler)]
    process.kill()
    site.start()
    expect(handler, "Loaded", ACKNOWLEDGED)
    assert "cut short" in "".join(handler.healthInfo)


def test_a_wildcard_does_not_forget_an_attribute_that_is_missing_after_a_restart(site):
    source = start_gauges(site, a="ModalGauge", b="ModalGauge")
    process, handler = start_handler(site, "tag=Held;formula=any(vac/gauge/*/admin* == RESERVED)")
    expect(handler, "Held", NORMAL, VALID)
    process.stop()
    source.kill()
    site.db.delete_device("vac/gauge/b")
    start_gauges(site, b="Gauge")
    site.start()
    wait_until(lambda: "Held: vac/gauge/b" in "".join(handler.failedAlarms))
    expect(handler, "InputFailure", ALARM)
    handler.Modify("tag=Held;formula=any(vac/gauge/*/admin* == RESERVED)")
    expect(handler, "Held", NORMAL, VALID)


def alarms_rise_without_a_journal(site, handler, repair):
    put(site, "a", p=2)
    expect(handler, "High", ALARM)
    wait_until(lambda: "the journal has failed" in "".join(handler.healthInfo))
    assert handler.healthState == HealthState.DEGRADED
    with pytest.raises(tango.DevFailed, match="done, but a restart may undo it"):
        handler.Ack(["High"])
    assert handler.alarmHigh == ACKNOWLEDGED
    repair()
    wait_until(lambda: handler.healthState == HealthState.OK)
    assert [entry["event"] for entry in journal(handler, tag="High")][-2:] == ["rise", "ack"]


def test_alarms_rise_when_no_file_may_grow(site):
    start_gauges(site, a="Gauge")
    process, handler = start_handler(site, HIGH)
    expect(handler, "High", NORMAL, VALID)
    server = psutil.Process(process.pid)
    soft, hard = server.rlimit(psutil.RLIMIT_FSIZE)
    server.rlimit(psutil.RLIMIT_FSIZE, (0, hard))
    alarms_rise_without_a_journal(
        site, handler, lambda: server.rlimit(psutil.RLIMIT_FSIZE, (soft, hard))
    )


def start_on_a_small_disk(site, disk):
    """Give the server, a way to start it again, and a way to run a shell line on its disk, $0."""
    disk.mkdir()
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec sleep 600'
    holder = site.run(["unshare", "--mount", "sh", "-c", script, disk])
    holder.wait_for("mounted")
    inside = ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"]

    def shell(line):
        subprocess.run([*inside, "sh", "-c", line, disk], check=True)

    start_gauges(site, a="Gauge")
    site.add("AlarmHandler", HANDLER, Rules=HIGH, StateDirectory=disk, CommandTimeout=25)
    return site.start(prefix=inside), lambda: site.start(prefix=inside), shell


@pytest.mark.system
def test_a_handler_starts_on_a_read_only_disk_with_its_states(site, tmp_path):
    process, start, shell = start_on_a_small_disk(site, tmp_path / "disk")
    handler = site.proxy(HANDLER)
    handler.Load("tag=Loaded;formula=1")
    handler.Ack(["Loaded"])
    process.kill()
    shell("mount -o remount,ro $0")
    start()
    expect(handler, "Loaded", ACKNOWLEDGED)
    alarms_rise_without_a_journal(site, handler, lambda: shell("mount -o remount,rw $0"))


def wait_for_events(site, handler):
    """Wait until High hears the gauge's events, and no rise is on its way."""

    def pulse(value):
        """No read can see it, since it comes and goes within one command."""
        site.proxy("vac/gauge/a").Set(json.dumps([("p", p, None) for p in (0, value, 0)]))

    def tripped_by(value):
        return data(handler, "High")["tripped_by"] == {"vac/gauge/a/p": value}

    wait_until(lambda: pulse(3) or tripped_by(3))
    pulse(4)
    wait_until(lambda: tripped_by(4))


@pytest.mark.system
def test_actions_are_stored_on_a_disk_that_something_keeps_full(site, tmp_path):
    process, start, shell = start_on_a_small_disk(site, tmp_path / "disk")
    handler = site.proxy(HANDLER)
    handler.set_timeout_millis(30_000)
    handler.Load("tag=Loaded;formula=1")
    fill = "cat /dev/zero >> $0/filler 2> /dev/null; test -s $0/filler"
    gauge, chatter = site.proxy("vac/gauge/a"), json.dumps([("p", 0, None), ("p", 2, None)] * 100)
    rounds = 0

    def chatter_and_act():
        nonlocal rounds
        shell(fill)
        rounds += 1
        rises = data(handler, "High")["rises"]
        gauge.Set(chatter)
        wait_until(lambda: data(handler, "High")["rises"] == rises + 100)
        handler.Ack(["High", f"comment={rounds}"])
        return "more than half used" in "".join(handler.healthInfo)

    wait_for_events(site, handler)
    wait_until(chatter_and_act, 120)
    for _ in range(20):
        assert chatter_and_act()
    assert handler.healthState == HealthState.DEGRADED
    shell("rm $0/filler")
    wait_until(lambda: handler.healthState == HealthState.OK)
    wait_until(lambda: handler.lastJournalId > 200 * rounds)

    for number in (signal.SIGTERM, signal.SIGKILL):
        process.stop(number)
        shell(fill)
        process = start()
        expect(handler, "High", ACKNOWLEDGED)
        wait_until(lambda: not handler.failedAlarms)
        wait_for_events(site, handler)
        chatter_and_act()
    entries = all_entries(lambda query: journal(handler, **dataclasses.asdict(query)), 0)
    comments = [entry["comment"] for entry in entries if entry["event"] == "ack"]
    assert comments == [str(number + 1) for number in range(rounds)]
    assert handler.alarmInputFailure == NORMAL
