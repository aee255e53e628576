import subprocess

import psutil
import pytest
import tango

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
    handler.Ack(["High", "user=operator"])
    process.kill()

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


@pytest.mark.system
@pytest.mark.parametrize(
    ("spoil", "repair"),
    [
        ("cat /dev/zero > $0/filler; test -s $0/filler", "rm $0/filler"),
        ("mount -o remount,ro $0", "mount -o remount,rw $0"),
    ],
    ids=["full", "read-only"],
)
def test_a_handler_starts_on_a_bad_disk_with_its_states(site, tmp_path, spoil, repair):
    disk = tmp_path / "disk"
    disk.mkdir()
    script = 'mount -t tmpfs -o size=2m tmpfs "$0" && echo mounted && exec sleep 600'
    holder = site.run(["unshare", "--mount", "sh", "-c", script, disk])
    holder.wait_for("mounted")
    inside = ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"]

    def shell(line):
        subprocess.run([*inside, "sh", "-c", line, disk], check=True)

    start_gauges(site, a="Gauge")
    site.add("AlarmHandler", HANDLER, Rules=HIGH, StateDirectory=disk, CommandTimeout=25)
    process = site.start(prefix=inside)
    handler = site.proxy(HANDLER)
    handler.Load("tag=Loaded;formula=1")
    handler.Ack(["Loaded"])
    process.kill()
    shell(spoil)
    site.start(prefix=inside)
    expect(handler, "Loaded", ACKNOWLEDGED)
    alarms_rise_without_a_journal(site, handler, lambda: shell(repair))
