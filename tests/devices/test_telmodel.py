import contextlib
import json
import logging
import math
import signal
import threading
import time
from types import SimpleNamespace

import pytest
import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, Reading
from ska_elements.runtime.publish import forwarding
from ska_elements.runtime.worker import Worker
from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import ALARM, INVALID, MODULE, VALID, define, put, start_rigs

MODEL = "test/elt/telmodel"
STORED = [
    "name=jones; shape=2x4; group=gains",
    "name=solution; type=int32; group=gains",
    "name=feeds; type=string; shape=2; group=gains",
    "name=height; unit=m; value=1086.6",
]


def update(model, number, **timing):
    values = {"jones": [[number] * 4, [-number] * 4], "solution": number, "feeds": ["H", "V"]}
    model.UpdateGroup(json.dumps({"group": "gains", "values": values, **timing}))


def test_a_group_changes_as_one_waits_for_its_time_expires_and_survives_a_kill(site):
    site.add("ElementMaster", "test/elt/master")
    site.add("TelModel", MODEL, StoredItems=STORED, Lifetimes="gains = 3600")
    process = site.start()
    model = tango.DeviceProxy(
        wait_until(lambda: site.proxy("test/elt/master").elementTelModelAddress)
    )
    assert model.modelItems == ("jones", "solution", "feeds", "height")
    assert (model.read_attribute("jones").quality, model.height) == (INVALID, 1086.6)
    assert model.healthState == HealthState.OK
    with pytest.raises(tango.DevFailed, match="lacks jones, feeds"):
        model.UpdateGroup('{"group": "gains", "values": {"solution": 1}}')
    with pytest.raises(tango.DevFailed, match="not writable"):
        model.solution = 1

    update(model, 0)
    writer = threading.Thread(target=lambda: [update(model, n) for n in range(1, 41)])
    writer.start()
    reader = site.proxy(MODEL)
    while writer.is_alive():
        jones, solution, at = reader.read_attributes(["jones", "solution", "gainsUpdateTime"])
        assert (jones.value[1, 3], jones.time.totime()) == (-solution.value, at.time.totime())
    assert (model.solution, model.gainsLifetime, model.heightLifetime) == (40, 3600, math.inf)
    model.height = 1090
    far = time.time() + 1000
    update(model, 99, activation_time=far)
    before = json.loads(model.GetGroup("gains"))
    assert (before["values"]["solution"], before["pending"]) == (40, [far])

    process.kill()
    site.start()
    model = site.proxy(MODEL, DevState.ON)
    assert json.loads(model.GetGroup("gains")) == before
    assert (model.jones.tolist(), model.height) == ([[40] * 4, [-40] * 4], 1090)
    model.CancelUpdates("gains")
    events, soon = site.events(f"{MODEL}/solution"), time.time() + 1.5
    update(model, 50, activation_time=soon, lifetime=2)
    events.wait_quality(INVALID)
    assert events.values == [40, 50, None]
    assert events.received[-1].time.totime() >= soon + 2 - 1e-5
    assert (model.gainsActivationTime, model.healthState) == (soon, HealthState.DEGRADED)
    model.Init()
    after = json.loads(model.GetGroup("gains"))
    assert (model.jones, after["values"], after["pending"]) == (None, None, [])
    assert "gains expired at" in model.healthInfo[0]

    site.configure(MODEL, StoredItems=[*STORED[:3], "name=height; unit=km; value=1"])
    model.Init()
    assert model.height is None
    assert 'height was stored in "m", not "km"' in str(model.healthInfo)
    model.height = 1.1
    update(model, 60)
    assert (model.healthState, model.height) == (HealthState.OK, 1.1)
    model.adminMode = AdminMode.OFFLINE
    assert model.solution is None
    with pytest.raises(tango.DevFailed, match="not in service"):
        update(model, 70)


def start_model(site):
    items = ["early = test/one/1/level", "late = test/one/1/x"]
    site.add("TelModel", MODEL, "model", ForwardedItems=items)
    return site.start("model"), site.proxy(MODEL)


def test_items_are_forwarded_or_relayed_and_never_outlive_their_root(site):
    root, rig = start_rigs(site)
    process, model = start_model(site)
    assert model.get_attribute_config("early").root_attr_name.endswith("test/one/1/level")
    assert (model.early, model.get_attribute_config("early").unit) == (0, "m")
    root_admin = site.proxy("dserver/ElementServer/one")
    wait_until(lambda: "EventConfirmSubscription" in str(root_admin.black_box(50)))
    wait_until(lambda: "late has no value" in str(model.healthInfo))
    point = {"name": "x", "writable": True, "unit": "K", "shape": [2]}
    define(rig, point)
    put(rig, "x", [1, 2], "ALARM")
    early, late = site.events(f"{MODEL}/early"), site.events(f"{MODEL}/late")
    assert late.wait_quality(ALARM).value.tolist() == [1, 2]
    assert model.get_attribute_config("late").unit == "K"
    model.late = [3, 4]
    assert rig.x.tolist() == [3, 4]
    wait_until(lambda: model.healthState == HealthState.OK)
    put(rig, "level", 1)
    early.wait_value(1)

    for number in (2, 3, 4):
        site.proxy("dserver/ElementServer/model").DevRestart(MODEL)
        wait_until(lambda n=number: put(rig, "level", n) or n in early.values)

    def is_told_despite_a_reader():
        with contextlib.suppress(tango.DevFailed):
            model.read_attribute("early")
        return "RootLost" in early.errors

    root.send(signal.SIGSTOP)
    wait_until(is_told_despite_a_reader, 2 * PATIENCE)
    with pytest.raises(tango.DevFailed, match="RootLost"):
        model.read_attribute("early")
    late.wait_quality(INVALID)
    root.kill()
    wait_until(lambda: model.healthState == HealthState.DEGRADED)
    site.start("one", MODULE)
    rig = site.proxy("test/one/1")
    early.wait_value(0)
    put(rig, "level", 8)
    early.wait_value(8)
    define(rig, point)
    put(rig, "x", [5, 6])
    assert late.wait_quality(VALID).value.tolist() == [5, 6]
    assert process.stop() == 0
    assert "Traceback" not in process.output


def test_a_root_that_comes_after_a_restart_does_not_bring_the_server_down(site):
    root, _ = start_rigs(site)
    for name in ("test/twin/1", "test/twin/2"):
        site.add("TelModel", name, "twins", ForwardedItems=f"item{name[-1]} = test/one/1/level")
    site.start("twins")
    site.add("TelModel", MODEL, "model", ForwardedItems="test/one/1/level")
    process, model = site.start("model"), site.proxy(MODEL)
    twin = site.proxy("test/twin/2")
    wait_until(lambda: "item2" in twin.get_attribute_list())
    assert "item1" not in twin.get_attribute_list()
    root.kill()
    admin = site.proxy("dserver/ElementServer/model")
    with pytest.raises(tango.DevFailed, match="level attribute not found"):
        admin.DevRestart(MODEL)  # Tango objects as it restores the subscriptions, which is last.
    site.events(f"{MODEL}/healthInfo").wait(lambda info: "level is missing" in str(info.value))
    modes = site.events(f"{MODEL}/testMode")
    wait_until(lambda: model.write_attribute("testMode", 1 - model.testMode) or 1 in modes.values)
    site.start("one", MODULE)
    put(site.proxy("test/one/1"), "level", 7)
    wait_until(lambda: twin.item2 == 7)
    admin.DevRestart(MODEL)
    wait_until(lambda: model.read_attribute("level").value == 7)
    assert process.stop() == 0


def test_a_root_that_is_back_sends_events_while_the_database_is_away(site):
    _, rig = start_rigs(site)
    sent = []
    device = SimpleNamespace(
        push_change_event=lambda name, value, *_: sent.append(value),
        push_archive_event=lambda *_: None,
    )
    with contextlib.closing(Worker("test", logging.getLogger("test"))) as worker:
        root = forwarding.RootMonitor(device, "item", "test/one/1/level", worker)
        root.take_state(Reading.invalid("away"))
        root.take_state(Reading.now(0))
        wait_until(lambda: len(sent) == 2)
        site.database_process.kill()
        put(rig, "level", 5)
        wait_until(lambda: len(sent) > 2)
    assert sent[1:] == [0, 5]


def test_the_search_for_roots_leaves_no_thread_to_deadlock_with_the_servers_start(site):
    assert forwarding.answering(["test/absent/1/level"], 0.05) == set()
    assert "roots" not in [thread.name for thread in threading.enumerate()]


def test_a_file_that_is_deleted_while_the_server_is_down_leaves_no_value_looking_good(site):
    site.add("TelModel", MODEL, StoredItems=STORED)
    process, model = site.start(), site.proxy(MODEL)
    model.height = 1090
    update(model, 1)
    wait_until(
        lambda: "gains height" in str(site.db.get_device_attribute_property(MODEL, ["modelGroups"]))
    )
    process.kill()
    (file,) = (site.folder / "state").glob("*.telmodel.sqlite")
    file.unlink()
    site.start()
    wait_until(lambda: model.healthState == HealthState.DEGRADED)
    assert model.read_attribute("height").quality == INVALID
    update(model, 2)
    model.Init()
    (reason,) = wait_until(lambda: model.healthInfo)
    assert "height has lost its stored values" in reason
    assert (model.solution, model.read_attribute("height").quality) == (2, INVALID)
    model.CancelUpdates("height")
    model.Init()
    wait_until(lambda: (model.healthState, model.height) == (HealthState.OK, 1086.6))
