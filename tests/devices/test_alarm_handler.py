import contextlib
import json
import sqlite3
import time

import pytest
import tango

from ska_elements.model import AdminMode, HealthState
from tests.devices.alarm_site import (
    ACKNOWLEDGED,
    ALARM,
    HANDLER,
    NORMAL,
    OUT_OF_SERVICE,
    RETURNED,
    SHELVED,
    SUPPRESSED,
    VALID,
    WARNING,
    data,
    expect,
    journal,
    put,
    start_gauges,
    start_handler,
)
from tests.harness import wait_until


def refusal(command, argument):
    with pytest.raises(tango.DevFailed) as caught:
        command(argument)
    return f"{caught.value.args[0].reason}: {caught.value.args[0].desc}"


def test_a_script_written_for_elettras_handler(site):
    start_gauges(site, a="Gauge")
    _, handler = start_handler(site)
    handler.Load(
        'tag=power;formula=(vac/gauge/a/P > 20);priority=log;group=none;message=("a;;b");'
        "on_command=;shlvd_time=2"
    )
    events = site.events(f"{HANDLER}/alarmPower")
    unacknowledged = site.events(f"{HANDLER}/alarmUnacknowledged")
    events.wait_quality(VALID)
    assert handler.SearchAlarm("pow") == [
        "tag=power;formula=(vac/gauge/a/P > 20);on_delay=0;off_delay=0;priority=log;shlvd_time=2;"
        'group=none;message=("a\\;b");url=;on_command=;off_command=;enabled=1'
    ]

    put(site, "a", p=21)
    assert events.wait_value(ALARM).quality == tango.AttrQuality.ATTR_ALARM
    unacknowledged.wait_value(("power",))
    assert handler.alarmSummary[-1].startswith("tag=power;state=UNACK;priority=log;time=")
    assert handler.alarm[0].split("\t")[2:7] == ["power", "ALARM", "NACK", "log", "0"]
    assert handler.alarmAudible
    assert dict(zip(handler.alarmList, handler.alarmFrequency, strict=True))["power"] == 1
    handler.ResetStatistics()
    assert not any(handler.alarmFrequency)
    assert handler.eventList == ("vac/gauge/a/p",)
    handler.Silence(["power"])
    assert (handler.alarmAudible, handler.alarmSilenced) == (False, ("power",))

    assert "NOT_FOUND" in refusal(handler.Ack, ["power", "absent"])
    assert handler.GetAlarmInfo(["power", "state", "values"]) == [
        "state=UNACK",
        'values={"vac/gauge/a/p":21.0}',
    ]
    assert handler.GetAlarmInfo(["power", "audible"]) == ["audible=1"]
    handler.StopAudible()
    assert handler.GetAlarmInfo(["power", "audible", "ack"]) == ["audible=0", "ack=0"]
    handler.Ack(["POWER", "user=operator", "comment=seen; 5 °C"])
    assert handler.alarmAcknowledged == ("power",)
    handler.Ack(["power"])
    assert "NothingChanged: power" in refusal(handler.Ack, ["power", "user=late"])
    assert "NotSeen: power" in refusal(handler.Disable, "power@999")
    assert "one of Ack" in refusal(handler.Operate, [])
    handler.Shelve(["power"])
    assert data(handler, "power")["shelved_until"] == pytest.approx(time.time() + 120, abs=60)
    assert "ALREADY_SHELVED" in refusal(handler.Shelve, ["power"])
    handler.Unshelve(["power"])
    handler.SetAlarmPriority(["power", "NEW"])
    assert handler.GetAlarmInfo(["power", "audible"]) == ["audible=1"]
    handler.StopNew()
    assert handler.GetAlarmInfo(["power", "audible"]) == ["audible=0"]
    handler.Disable("power;user=engineer")
    assert handler.alarmOutOfService == ("power",)
    assert handler.alarmDisabled[0].split("\t")[2:4] == ["power", "OOSRV"]
    assert "NOT_ENABLED" in refusal(handler.Shelve, ["power"])
    handler.Enable("power")
    handler.Modify("tag=power;formula=vac/gauge/a/p > 30;response=Cut the load")
    events.wait_value(RETURNED)
    assert json.loads(handler.GetAlarmAdditionalInfo("power"))["response"] == "Cut the load"
    assert json.loads(handler.GetAlarmRule("alarmPower"))["formula"] == "vac/gauge/a/p > 30"
    assert events.values[events.values.index(ALARM) :] == [
        *(ALARM, ACKNOWLEDGED, SHELVED, ACKNOWLEDGED, ALARM, OUT_OF_SERVICE, ALARM, RETURNED)
    ]

    entries = {entry["event"]: entry for entry in journal(handler, tag="power")}
    assert entries["rise"]["inputs"]["vac/gauge/a/p"]["value"] == 21
    assert (entries["ack"]["user"], entries["ack"]["comment"]) == ("operator", "seen; 5 °C")
    assert entries["ack"]["host"]
    assert entries["disable"]["user"] == "engineer"
    assert "column 17" in refusal(handler.Load, "tag=x;formula=vac/gauge/a/p > ) 1")
    assert "already" in refusal(handler.Load, "tag=POWER;formula=1")
    assert "limit" in refusal(handler.GetJournal, '{"limit": -1}')
    handler.Remove("power")
    assert "alarmPower" not in handler.get_attribute_list()
    assert handler.alarmList == ("InputFailure",)


def test_short_excursions_labels_arrays_time_and_polled_inputs(site):
    start_gauges(site, a="Gauge")
    _, handler = start_handler(
        site,
        "tag=Blip;formula=vac/gauge/a/p > 1",
        "tag=Bad;formula=vac/gauge/a/p >",
        "tag=Sick;formula=vac/gauge/a/healthState == FAILED and vac/gauge/a == ON",
        "tag=Peak;formula=vac/gauge/a/arr[0] > 5;on_delay=0.2",
        "tag=Slow;formula=vac/gauge/a/slow > 1",
        "tag=Old;formula=age(vac/gauge/a/t) > 1000",
    )
    assert handler.healthState == HealthState.DEGRADED
    assert handler.ruleErrors[0].startswith("Rules line 2: rule Bad: formula column 16")
    # The attributes of configured rules are made in bulk, before the rules are known to be sound.
    assert "alarmBad" not in handler.get_attribute_list()
    handler.Load("tag=Late;formula=0")
    in_bulk, alone = (str(handler.get_attribute_config(f"alarm{tag}")) for tag in ("Blip", "Late"))
    assert in_bulk == alone.replace("Late", "Blip")
    expect(handler, "InputFailure", ALARM)
    events = site.events(f"{HANDLER}/alarmBlip")
    for tag in ("Blip", "Sick", "Peak", "Slow", "Old"):
        expect(handler, tag, NORMAL, VALID)
    put(site, "a", p=2)
    events.wait_value(ALARM)
    site.proxy("vac/gauge/a").Set(json.dumps([("p", value, None) for value in [0, 2] * 50 + [0]]))
    wait_until(lambda: events.values.count(RETURNED) == 51)
    assert events.values.count(ALARM) == 51
    wait_until(lambda: handler.chatteringAlarms == ("Blip: 49",))
    assert handler.flood
    assert handler.annunciationRate == json.loads(handler.GetAlarmStats())["rate"] == 1 + 51

    put(site, "a", healthState=2, arr=[6.0], slow=2)
    put(site, "a", stamp=time.time() - 999, t=1)
    for tag in ("Sick", "Peak", "Slow", "Old"):
        expect(handler, tag, ALARM)
    assert data(handler, "Sick")["inputs"][0]["label"] == "FAILED"
    assert [data(handler, "Slow")["inputs"][0][key] for key in ("polled", "thresholded")] == [1, 0]
    assert [data(handler, "Blip")["inputs"][0][key] for key in ("polled", "thresholded")] == [0, 0]
    gauge = site.proxy("vac/gauge/a")
    configuration = gauge.get_attribute_config("p")
    configuration.events.ch_event.abs_change = "5"
    gauge.set_attribute_config(configuration)
    wait_until(lambda: data(handler, "Blip")["inputs"][0]["thresholded"])


@pytest.mark.system
def test_a_source_that_restarts_in_every_way_is_never_missed(site):
    """It starts after the handler; then come INVALID, Init, DevRestart and kill -9."""
    site.add("Gauge", "vac/gauge/a", "alarm_source/g", adminMode=None)
    _, handler = start_handler(site, "tag=High;formula=vac/gauge/a/p > 1")
    expect(handler, "InputFailure", ALARM)
    expect(handler, "High", NORMAL, WARNING)
    source = start_gauges(site)
    put(site, "a", p=2)
    expect(handler, "High", ALARM)
    expect(handler, "InputFailure", RETURNED)

    put(site, "a", p=None)
    expect(handler, "InputFailure", ALARM)
    handler.Ack(["InputFailure"])
    assert handler.alarmUnacknowledged == ("High",)
    assert handler.failedAlarms == ("High: vac/gauge/a/p: its quality is INVALID",)
    assert handler.healthState == HealthState.DEGRADED

    def kill():
        source.kill()
        wait_until(lambda: handler.failedAlarms)
        assert handler.alarmHigh == ALARM
        start_gauges(site)

    admin = site.proxy("dserver/alarm_source/g")
    for restart in (site.proxy("vac/gauge/a").Init, lambda: admin.DevRestart("vac/gauge/a"), kill):
        restart()
        put(site, "a", p=0)
        expect(handler, "High", RETURNED, VALID)
        put(site, "a", p=2)
        expect(handler, "High", ALARM)
    wait_until(lambda: handler.healthState == HealthState.OK)


def test_wildcards_follow_devices_and_their_modes(site):
    start_gauges(site, a="ModalGauge", b="Gauge")
    _, handler = start_handler(
        site,
        "tag=Any;formula=any(vac/gauge/*/p > 1)",
        "tag=One;formula=vac/gauge/a/p > 1",
        "tag=None;formula=any(vac/pump/*/p > 1)",
    )
    expect(handler, "Any", NORMAL, VALID)
    wait_until(lambda: handler.failedAlarms == ("None: no attribute matches vac/pump/*/p",))
    handler.Remove("None")

    put(site, "a", adminMode=AdminMode.MAINTENANCE, p=2)
    expect(handler, "One", OUT_OF_SERVICE, VALID)
    wait_until(lambda: "vac/gauge/a is in MAINTENANCE" in "".join(handler.healthInfo))
    put(site, "a", adminMode=AdminMode.NOT_FITTED)
    expect(handler, "One", SUPPRESSED, VALID)
    assert data(handler, "One")["hidden_by"] == "vac/gauge/a is NOT_FITTED"
    assert handler.alarmAny == NORMAL

    late = start_gauges(site, "late", c="Gauge")
    put(site, "c", p=2)
    expect(handler, "Any", ALARM)
    late.kill()
    wait_until(lambda: "vac/gauge/c" in "".join(handler.failedAlarms))
    assert handler.alarmAny == ALARM
    site.db.delete_device("vac/gauge/c")
    expect(handler, "Any", RETURNED, VALID)

    handler.adminMode = AdminMode.OFFLINE
    expect(handler, "Any", RETURNED, WARNING)
    put(site, "a", adminMode=AdminMode.ONLINE)
    handler.adminMode = AdminMode.ONLINE
    expect(handler, "Any", ALARM)
    expect(handler, "One", ALARM)


def test_commands_run_on_rise_and_return_and_failures_are_reported(site):
    start_gauges(site, a="Gauge")
    _, handler = start_handler(
        site,
        "tag=Lost;formula=vac/gauge/a/p > 1;on_command=vac/gauge/absent/Close",
        "tag=High;formula=vac/gauge/a/p > 1;message=high;group=vac;"
        "on_command=vac/gauge/a/Tell;off_command=vac/gauge/a/Close",
    )
    expect(handler, "High", NORMAL, VALID)
    put(site, "a", p=2)
    expect(handler, "High", ALARM)
    put(site, "a", p=0)
    told = "name=High;groups=vac;msg=high;values=vac/gauge/a/p=2.0;formula=vac/gauge/a/p > 1;url="
    wait_until(lambda: list(site.proxy("vac/gauge/a").Calls()) == [told, "closed"])
    wait_until(lambda: handler.failedCommands == 1)
    wait_until(lambda: "vac/gauge/absent/Close, for Lost" in "".join(handler.healthInfo))
    assert "command failed" in [entry["event"] for entry in journal(handler, tag="Lost")]


def test_no_command_reaches_a_device_in_maintenance_but_a_write_of_its_mode(site):
    start_gauges(site, a="Gauge")
    site.add("TelModel", "vac/pump/1", adminMode=AdminMode.MAINTENANCE)
    _, handler = start_handler(
        site,
        "tag=High;formula=vac/gauge/a/p > 1;on_command=write vac/pump/1 testMode TEST",
        "tag=Hot;formula=vac/gauge/a/t > 1;on_command=write vac/pump/1 adminMode ONLINE",
    )
    pump = site.proxy("vac/pump/1")
    put(site, "a", p=2)
    wait_until(lambda: "not sent while it is MAINTENANCE" in "".join(handler.healthInfo))
    assert (handler.failedCommands, pump.testMode.name) == (1, "NONE")
    wait_until(lambda: "its alarms are out of service" in "".join(handler.healthInfo))
    put(site, "a", p=0, t=2)
    wait_until(lambda: pump.adminMode.name == "ONLINE")
    wait_until(lambda: "its alarms are out of service" not in "".join(handler.healthInfo))
    expect(handler, "High", RETURNED)
    put(site, "a", p=2)
    wait_until(lambda: pump.testMode.name == "TEST")


def test_the_journal_keeps_as_many_entries_and_days_as_its_properties_say(site):
    process, handler = start_handler(site, JournalEntries=10, JournalDays=2)

    def tags_after_loading(*numbers):
        for number in numbers:
            handler.Load(f"tag=A{number};formula=1")
        return [(entry["tag"], entry["event"]) for entry in journal(handler) if entry["tag"]]

    kept = tags_after_loading(*range(12))
    assert [tag for tag, event in kept if event == "load"] == [f"A{n}" for n in range(12)]
    assert [tag for tag, event in kept if event == "rise"][-4:] == [f"A{n}" for n in range(8, 12)]
    assert ("A6", "rise") not in kept
    process.stop()
    [path] = site.folder.glob("state/*.alarms.sqlite")
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE journal SET time = time - 86400 * iif(tag = 'A11', 1, 3)")
    site.start()
    wait_until(lambda: handler.GetAlarmStats())
    assert [tag for tag, _ in tags_after_loading(12)] == ["A11", "A11", "A12", "A12"]
