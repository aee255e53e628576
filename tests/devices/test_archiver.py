import contextlib
import json
import math
import shutil
import signal
import time

import numpy as np
import pytest
import tango
from click.testing import CliRunner
from tango import DevState

from ska_elements import archive
from ska_elements.archive.database import connect
from ska_elements.archive.location import PASSWORD_VARIABLE, locate
from ska_elements.archive.schema import KINDS
from ska_elements.cli import main
from ska_elements.facility.supervisor import GRACE
from ska_elements.model import AdminMode, HealthState, SimulationMode
from tests.devices.archive_site import (
    ARCHIVER,
    SOURCE,
    TYPED,
    assert_every_type_is_stored,
    ends_with,
    hear_events,
    push,
    start_source,
    stored,
    write_set_points,
)
from tests.harness import PATIENCE, Site, free_port, is_stopped, wait_until


def start_archiver(site, **settings):
    site.add("Archiver", ARCHIVER, SearchPeriod=0.2, **settings)
    process = site.start()
    archiver = site.proxy(ARCHIVER, DevState.ON)
    return process, archiver, archiver.archiveUrl


def refusal(command, *argument):
    with pytest.raises(tango.DevFailed) as caught:
        command(*argument)
    return caught.value.args[0].desc


def by_attribute(archiver, figure):
    """One of the lists, by name. Attributes come and go, so a place in it holds for one read."""
    names, figures = (each.value for each in archiver.read_attributes(["AttributeList", figure]))
    return dict(zip(names, figures, strict=False))


def test_it_finds_and_stores_everything_by_itself(site):
    _, source = start_source(site)
    write_set_points(source)
    _, archiver, url = start_archiver(site, TimeToLive=["*/level = 2d", "lab/* = forever"])
    assert_every_type_is_stored(url)

    hear_events(url, source)
    stamp = time.time()
    for event in [
        (1.5, stamp, 4),
        (2.5, stamp, 2),
        (math.nan, stamp + 0.01, 0),
        (9, stamp + 0.02, 1),
    ]:
        push(source, "level", *event)
    level = stored(url, "level", ends_with(None))
    assert str(level.value.tolist()[-4:]) == "[1.5, 2.5, nan, None]"
    assert level.quality[-4:].tolist() == [4, 2, 0, 1]
    assert stamp - 1 < level.time[-4] < level.time[-3] < level.time[-1] < time.time() + 0.1
    assert stamp - 1 < level.received[-4] <= time.time()
    assert level.unit == "K"

    push(source, "silent", 7)
    assert stored(url, "silent", ends_with(7)).value.tolist() == [0, 7]

    source.Define(json.dumps(["later", "DevShort", 3]))
    stored(url, "later", ends_with(3))
    source.Define(json.dumps(["later", "DevString", "three"]))
    assert stored(url, "later", ends_with("three")).value.compressed().tolist() == [3, "three"]
    source.Define(json.dumps(["later"]))
    stored(url, "later", ends_with(None))

    answer = json.loads(archiver.GetHistory(json.dumps({"name": "LAB/typed/1/Level", "points": 1})))
    assert (answer["reduced"], answer["minimum"][-1], answer["maximum"][-1]) == (True, -1, 2.5)
    listed = json.loads(archiver.GetArchivedAttributes(["*_r?"]))
    assert sorted(listed.values()) == sorted(TYPED)
    assert "is not in the archive" in refusal(archiver.GetHistory, '{"name": "a/b/c/d"}')
    assert "no such field" in refusal(archiver.GetHistory, '{"name": "a/b/c/d", "from": 1}')
    question = json.dumps({"name": f"{SOURCE}/level", "since": "teatime"})
    assert "is not a time" in refusal(archiver.GetHistory, question)

    wait_until(lambda: site.full_name(f"{SOURCE}/later") not in archiver.AttributeList)
    wait_until(lambda: archiver.AttributeOkNumber == archiver.AttributeNumber > len(TYPED))
    names = list(archiver.AttributeList)
    assert site.full_name(f"{ARCHIVER}/healthstate") in names
    assert not [name for name in names if "dserver" in name or name.endswith("recordfreq")]
    own = site.full_name(f"{SOURCE}/level")
    listing = CliRunner().invoke(main, ["archive", "list", "1/level"]).output
    assert listing.split()[2:] == [own, "scalar_devdouble_ro"]
    assert " nan " in CliRunner().invoke(main, ["archive", "get", f"{SOURCE}/level"]).output
    assert archiver.GetAttributeTTL(f"{SOURCE}/level") == 48
    wait_until(lambda: by_attribute(archiver, "AttributeTTLList").get(own) == 48)
    wait_until(lambda: by_attribute(archiver, "AttributeEventNumberList").get(own, 0) >= len(level))
    rates = "AttributeRecordFreqList"
    wait_until(
        lambda: archiver.AttributeRecordFreq >= by_attribute(archiver, rates).get(own, 0) > 0
    )
    assert 0 < archiver.AttributeMinStoreTime <= archiver.AttributeMaxStoreTime
    assert archiver.storedEvents > len(TYPED)
    assert (archiver.lostEvents, archiver.healthState) == (0, HealthState.OK)
    archiver.ResetStatistics()
    assert by_attribute(archiver, "AttributeEventNumberList")[own] == 0


def test_whatever_interrupts_archiving_leaves_a_gap(site):
    source_process, _ = start_source(site)
    process, archiver, url = start_archiver(site, Include=f"{SOURCE}/level")
    full_name = site.full_name(f"{SOURCE}/level")

    def gap_and_return(reason, interrupt, resume):
        known = stored(url, "level", ends_with(0)).known_until
        before = time.time()
        interrupt()
        stored(url, "level", ends_with(None))
        resumed = time.time()
        resume()
        history = stored(url, "level", ends_with(0))
        gap = np.flatnonzero(~history.value.mask)[-2] + 1
        assert reason in history.error[gap]
        assert history.time[gap] < min(resumed, history.time[-1])
        assert history.time[gap] >= min(known, before)

    def pause():
        archiver.AttributePause("*/level")
        assert archiver.AttributePausedList == archiver.AttributeOkList == (full_name,)
        assert "paused" in archiver.AttributeStatus(f"{SOURCE}/level")

    def stop():
        archiver.Stop()
        assert (archiver.AttributeStoppedNumber, archiver.AttributeStartedNumber) == (1, 0)
        assert archiver.healthState == HealthState.DEGRADED

    def offline():
        archiver.adminMode = AdminMode.OFFLINE
        assert archiver.AttributeOkNumber is None
        assert "not in service" in refusal(archiver.Start)

    def lose_source():
        source_process.kill()
        wait_until(lambda: archiver.AttributeNokList == (full_name,))
        assert SOURCE in archiver.AttributeErrorList[0]

    gap_and_return("paused", pause, lambda: archiver.AttributeStart(full_name))
    gap_and_return("stopped", stop, archiver.Start)
    gap_and_return("stopped", offline, lambda: setattr(archiver, "adminMode", AdminMode.ONLINE))
    assert "not in AttributeList" in refusal(archiver.AttributeStop, f"{SOURCE}/count")
    gap_and_return(SOURCE, lose_source, lambda: start_source(site))
    gap_and_return("stopped", lambda: process.stop(signal.SIGTERM), site.start)

    site.processes[-1].kill()
    killed = time.time()
    site.start()
    history = stored(url, "level", lambda history: history.time[-1] > killed)
    assert history.value.tolist()[-3:] == [0, None, 0]
    assert history.error[-2] == "the archiver was not running"
    assert history.time[-2] < killed

    (file,) = site.folder.glob("state/*.sqlite")
    moved = file.rename(site.folder / "last year.db")
    assert stored(url, "level").value.tolist() == [0]
    assert archive.read(moved, full_name).time[len(history) - 1] == history.time[-1]


def test_an_instruments_clock_does_not_date_its_rows(site):
    _, source = start_source(site)
    _, _, url = start_archiver(site, Include=f"{SOURCE}/level", TimeToLive="* = 90d")
    hear_events(url, source)
    began = time.time()
    for number in range(1, 101):
        push(source, "level", number, 946_684_800 + time.time() - began, 0)
    history = stored(url, "level", ends_with(100), since="1h ago")
    assert history.value.compressed().tolist()[-100:] == list(range(1, 101))
    assert began - 1 < history.time[-100] < history.time[-1] < time.time()


def test_what_a_hung_archiver_did_not_hear_is_a_gap(site):
    _, source = start_source(site)
    process, _, url = start_archiver(site, Include=[f"{SOURCE}/silent", f"{SOURCE}/level"])
    hear_events(url, source)
    push(source, "silent", 5)
    stored(url, "silent", ends_with(5))
    process.send(signal.SIGSTOP)
    wait_until(lambda: is_stopped(process.pid))
    for name in ("silent", "level"):
        push(source, name, 25)
    gust = time.time()
    # This waits until the reader gives the Archiver up.
    assert stored(url, "silent", ends_with(None)).known_until < gust
    for name in ("silent", "level"):
        push(source, name, 5)
    process.send(signal.SIGCONT)
    for name, held in (("silent", [None]), ("level", [25, None])):
        history = stored(url, name, lambda h: h.known_until > gust + 5 and ends_with(5)(h))
        rows = list(zip(history.value.tolist(), history.time - gust, history.error, strict=True))
        assert rows[np.searchsorted(history.time, gust + 2) - 1][0] in held, str(rows)


@pytest.mark.parametrize("kinds", [["DevDouble"], ["DevDouble", "DevShort"]])
def test_a_value_does_not_outlast_its_type_while_the_archiver_stands_still(site, kinds):
    _, source = start_source(site)
    source.Define(json.dumps(["later", "DevShort", 3]))
    announced = []

    def note(event):
        announced.extend(each.data_type for each in event.att_list if each.name == "later")

    def define(kind):
        source.Define(json.dumps(["later", kind, 3]))
        wait_until(lambda: announced[-1] == getattr(tango.CmdArgType, kind))

    source.subscribe_event(tango.EventType.INTERFACE_CHANGE_EVENT, note)
    process, _, url = start_archiver(site, Include=f"{SOURCE}/later")
    stored(url, "later", lambda history: history.known_until > history.time[0] + 2)
    process.send(signal.SIGSTOP)
    stopped = time.time()
    for kind in kinds:
        define(kind)
    process.send(signal.SIGCONT)
    history = stored(url, "later", lambda history: len(history) > 2 and ends_with(3)(history))
    assert history.value.tolist()[:2] == [3, None]
    assert history.time[1] < stopped


def test_an_attribute_that_is_defined_anew_unchanged_is_soon_heard_again(site):
    _, source = start_source(site)
    source.Define(definition := json.dumps(["later", "DevShort", 3]))
    _, _, url = start_archiver(site, Include=f"{SOURCE}/later")
    stored(url, "later", lambda history: history.known_until > history.time[0] + 2)
    source.Define(definition)

    def has_a_pulse(history):
        source.Pulse(json.dumps(["later", 9]))
        return 9 in history.value.tolist()

    stored(url, "later", has_a_pulse)


@pytest.mark.system
def test_a_starved_archiver_claims_no_more_than_it_heard_and_stops_in_time(site):
    _, source = start_source(site)
    process, _, url = start_archiver(site, Include=f"{SOURCE}/count")
    stored(url, "count")
    source.Run(True)
    counts = []

    def starve(seconds):
        end = time.monotonic() + seconds
        while process.alive and time.monotonic() < end:
            process.send(signal.SIGSTOP)
            time.sleep(0.3)
            if process.alive:
                process.send(signal.SIGCONT)
            time.sleep(0.01)
            counts.append((source.read_attribute("count").value, time.time()))

    def assert_truthful():
        history = archive.read(url, f"{SOURCE}/count")
        for count, at in counts:
            if at + 2 < history.known_until:
                held = history.value[np.searchsorted(history.time, at + 2) - 1]
                assert held is np.ma.masked or held >= count

    starve(20)
    assert_truthful()
    process.send(signal.SIGTERM)
    assert process.popen.wait(GRACE) == 0
    assert_truthful()
    assert stored(url, "count").quality[-1] == 1


@pytest.mark.system
def test_events_that_wait_inside_tango_do_not_delay_a_servers_exit(site):
    _, source = start_source(site)
    site.add("SlowListener", "lab/slow/1", server="SlowListener/1")
    process = site.start("1", module="tests.peers.slow_listener")
    site.proxy("lab/slow/1", DevState.ON).Listen(f"{SOURCE}/count")
    source.Run(True)
    process.wait_for("busy")
    process.send(signal.SIGTERM)
    assert process.popen.wait(GRACE) == 0
    assert "wound down" in process.output


def test_the_spool_outlasts_the_database_and_a_kill(site):
    _, source = start_source(site)
    obstacle = site.folder / "disk"
    obstacle.touch()
    settings = {"DatabaseUrl": f"sqlite://{obstacle}/a.db", "Include": f"{SOURCE}/count"}
    process, archiver, url = start_archiver(site, SpoolSize=0.05, **settings)
    wait_until(lambda: archiver.AttributePendingList == (site.full_name(f"{SOURCE}/count"),))
    assert archiver.healthState == HealthState.DEGRADED
    assert "events wait in the spool" in archiver.healthInfo[0]

    source.Run(True)
    wait_until(lambda: archiver.lostEvents > 0 and archiver.healthState == HealthState.FAILED)
    source.Run(False)
    waiting = archiver.AttributePendingNumber
    assert archiver.spoolUsage == 100
    process.kill()
    site.start()
    archiver = site.proxy(ARCHIVER, DevState.ON)
    wait_until(lambda: archiver.AttributeOkNumber == 1)
    obstacle.unlink()

    counts = stored(url, "count", ends_with(source.count)).value.tolist()
    assert counts[waiting:] == [None, source.count]
    assert counts[:waiting] == sorted(set(counts[:waiting]))
    wait_until(lambda: archiver.healthState == HealthState.OK and not archiver.spoolUsage)


def test_a_facility_keeps_one_history_and_a_renamed_device_can_too(site):
    _, source = start_source(site)
    include = ["lab/*/level", f"tango://localhost:{site.port}/lab/*/level"]
    process, archiver, url = start_archiver(site, Include=include)
    hear_events(url, source)
    for value in (1, 2):
        push(source, "level", value)
    assert stored(url, "level", ends_with(2)).value.tolist()[-3:] == [0, 1, 2]
    assert len(wait_until(lambda: archiver.AttributeList)) == 1
    process.stop()

    (spool,) = site.folder.glob("state/*.spool")
    spool.write_bytes(spool.read_bytes()[:5000])
    site.configure(ARCHIVER, Include=include[0])
    site.start(env={"TANGO_HOST": f"localhost:{site.port}"})
    archiver = site.proxy(ARCHIVER, DevState.ON)
    push(source, "level", 3)
    assert stored(url, "level", ends_with(3)).value.compressed().tolist()[-2:] in (
        [2, 3],
        [2, 3, 3],
    )
    assert len(archive.names(url)) == 1
    wait_until(lambda: "the spool was damaged" in str(archiver.healthInfo))

    site.db.delete_device(SOURCE)
    stored(url, "level", ends_with(None))
    start_source(site, "lab/typed/2")
    before = stored(url, "lab/typed/2/level", ends_with(0))
    result = CliRunner().invoke(main, ["archive", "rename", SOURCE, "lab/typed/2"])
    assert result.exit_code == 0, result.output
    history = stored(
        url, "lab/typed/2/level", lambda h: h.time[-1] > before.time[-1] and ends_with(0)(h)
    )
    assert {1, 2, 3} < set(history.value.compressed().tolist())
    assert len(archive.names(url)) == 1


@pytest.mark.system
def test_it_warns_of_a_filling_disk_and_leaves_room_for_the_alarm_journal(site, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    script = 'mount -t tmpfs -o size=8m tmpfs "$0" && echo mounted && exec sleep 600'
    holder = site.run(["unshare", "--mount", "sh", "-c", script, disk])
    holder.wait_for("mounted")
    _, source = start_source(site)
    site.add("AlarmHandler", "lab/elt/alarms", Rules="tag=On;formula=1", StateDirectory=disk)
    site.add("Archiver", ARCHIVER, Include=f"{SOURCE}/scalar_devstring_ro", StateDirectory=disk)
    site.start(prefix=["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"])
    archiver, handler = site.proxy(ARCHIVER, DevState.ON), site.proxy("lab/elt/alarms")

    def fill_until(condition):
        def met():
            push(source, "scalar_devstring_ro", str(time.time()).ljust(16000))
            return condition()

        wait_until(met, 3 * PATIENCE)

    fill_until(lambda: f"the disk at {disk}" in str(archiver.healthInfo))
    assert (archiver.healthState, archiver.lostEvents) == (HealthState.DEGRADED, 0)
    fill_until(lambda: archiver.healthState == HealthState.FAILED)
    assert "events are being lost: the disk is full" in archiver.healthInfo[0]
    assert shutil.disk_usage(f"/proc/{holder.pid}/root{disk}").free > 10**6
    before = handler.lastJournalId
    handler.Ack(["On"])
    wait_until(lambda: handler.lastJournalId > before)


def test_a_password_shows_nowhere(site):
    url = f"mariadb://me:s3cret@127.0.0.1:{free_port()}/hdbpp"
    process, archiver, shown = start_archiver(site, DatabaseUrl=url, Include=ARCHIVER)
    wait_until(lambda: "events wait in the spool" in str(archiver.healthInfo))
    assert PASSWORD_VARIABLE in str(archiver.healthInfo)
    said = [shown, archiver.status(), *archiver.healthInfo, process.output]
    said.append(refusal(archiver.GetHistory, '{"name": "a/b/c/d"}'))
    said += [file.read_text() for file in site.folder.glob("state/*.log")]
    for words in (["list"], ["get", "a/b/c/d"], ["rename", "a/b/c", "a/b/d"]):
        for database in (url, url.replace("s3cret", "s3cret/s3cret")):
            result = CliRunner().invoke(main, ["archive", *words, "--database", database])
            assert result.exit_code == 1
            said.append(result.output)
    assert "s3cret" not in str(said)


@pytest.mark.system
def test_one_alarm_among_a_thousand_costs_few_rows(site):
    _, source = start_source(site)
    source.Define(json.dumps(["wind", "DevDouble", 0]))
    rules = [f"tag=Idle{number};formula=0" for number in range(999)]
    site.add(
        "AlarmHandler",
        "lab/elt/alarms",
        "alarms",
        Rules=[f"tag=Wind;formula={SOURCE}/wind > 5", *rules],
    )
    site.start("alarms")
    handler = site.proxy("lab/elt/alarms")
    wait_until(lambda: len(handler.alarmNormal) >= 1000)
    _, archiver, url = start_archiver(site)
    wait_until(lambda: archiver.AttributeOkNumber == archiver.AttributeNumber > 1000, 4 * PATIENCE)
    began = time.time()

    def becomes(state):
        stored(url, "lab/elt/alarms/alarmWind", lambda h: h.labels[h.value.filled(0)[-1]] == state)

    push(source, "wind", 9)
    becomes("ALARM")
    handler.Ack(["Wind"])
    becomes("ACKNOWLEDGED")
    push(source, "wind", 0)
    becomes("NORMAL")
    wait_until(lambda: len(handler.alarmNormal) >= 1000)
    ended = time.time()
    stored(url, "lab/elt/alarms/alarmWind", lambda history: history.known_until > ended)
    with contextlib.closing(connect(locate(url))) as database:
        counts = (
            f"SELECT COUNT(*) FROM {kind.table} WHERE recv_time > ?" for kind in KINDS.values()
        )
        rows = sum(database.one(count, began * 1e6)[0] for count in counts)
    assert 3 <= rows < 48


@pytest.mark.parametrize("named", [(), ("sys/tg_test/1",)])
def test_a_new_databases_own_entries_are_awaited_only_by_name(site, named):
    site.add("Logger", "lab/elt/late", "late")
    _, archiver, url = start_archiver(site, Include=["*", *named])
    expected = tuple(map(site.full_name, ("lab/elt/late", *named)))
    wait_until(lambda: archiver.unreachedDevices == expected)
    site.db.delete_device("sys/tg_test/1")
    site.add("Logger", "sys/tg_test/1", "late")
    site.start("late")
    stored(url, "sys/tg_test/1/healthState")


def test_central_archiving_by_pattern_and_level(site):
    with Site(site.folder / "element") as element:
        include = [element.full_name("lab/*"), "nowhere/*"]
        _, archiver, url = start_archiver(site, Include=include, Exclude="*/Status", MaxSkaLevel=3)
        simulated = {"simulationMode": SimulationMode.TRUE}
        element.db.put_class_property("DelayLineBridge", {"SkaLevel": ["3"]})
        element.add("DelayLineBridge", "lab/line/1", "element", **simulated)
        element.add("Logger", "lab/elt/low", "element")
        element.add("Logger", "lab/elt/high", "element", SkaLevel=1)
        wait_until(lambda: len(archiver.unreachedDevices) == 2)
        element.start("element")

        line = element.proxy("lab/line/1")
        stored(url, element.full_name("lab/line/1/TRLY1_DiffPos_stream_rate"))
        streams = [i.name for i in line.attribute_list_query() if i.label == "TRLY1:DiffPos[]"]
        stored(url, "lab/elt/high/healthState")
        left_out = ["*/low/*", "*/status", "*/logRecords", *(f"*/{name}" for name in streams)]
        assert archive.names(url, *left_out) == {}
        assert archiver.healthInfo == ("Include nowhere/* matches no device",)

        site.configure(ARCHIVER, Include=element.full_name(f"lab/line/*/{streams[0]}"))
        archiver.Init()
        stored(url, f"lab/line/1/{streams[0]}", lambda history: history.value.count())

        element.db.delete_device("lab/line/1")
        history = stored(url, f"lab/line/1/{streams[0]}", lambda history: history.quality[-1] == 1)
        assert history.error[-1] == "its device is no longer archived"
    wait_until(lambda: "cannot be searched" in str(archiver.healthInfo))
