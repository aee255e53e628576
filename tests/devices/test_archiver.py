import json
import math
import signal
import time

import numpy as np
import pytest
import tango
from click.testing import CliRunner
from tango import DevState

from ska_elements import archive
from ska_elements.cli import main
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
from tests.harness import Site, wait_until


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
    stamp = float(math.ceil(time.time()))
    for event in [(1.5, stamp, 4), (2.5, stamp, 2), (math.nan, stamp + 1, 0), (9, stamp + 2, 1)]:
        push(source, "level", *event)
    level = stored(url, "level", ends_with(None))
    assert str(level.value.tolist()[-4:]) == "[1.5, 2.5, nan, None]"
    assert level.quality[-4:].tolist() == [4, 2, 0, 1]
    assert (level.time[-4:] - stamp).tolist() == pytest.approx([0, 1e-6, 1, 2], abs=3e-7)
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
        stored(url, "level", ends_with(0))
        before = time.time()
        interrupt()
        stored(url, "level", ends_with(None))
        resumed = time.time()
        resume()
        history = stored(url, "level", ends_with(0))
        gap = np.flatnonzero(~history.value.mask)[-2] + 1
        assert reason in history.error[gap]
        assert before - 3 < history.time[gap] < resumed < history.time[-1]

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
