import itertools
import json

import pytest

from ska_elements.model import AdminMode, ElementError, HealthState, Task
from ska_elements.model.tasks import Aborted
from ska_elements.observing.pool import Booking, BookingRecord, Pool
from ska_elements.observing.upgrade_plan import read_plan, upgrade_devices, upgrade_line
from ska_elements.observing.upgrades import Upgrades, UpgradeStatus, confirm_version

A, B, C = CHILDREN = ("t/rx/a", "t/rx/b", "t/dish/c")
ONLINE, OFFLINE, MAINTENANCE = list(AdminMode)[:3]
LINES = ["call */rx/* load {version}", "call t/dish/c flash {version}"]


def plan(devices, lines=LINES, **fields):
    return read_plan(json.dumps({"devices": devices, "version": "2", **fields}), lines, CHILDREN)


class Element:
    def __init__(self):
        self.modes = {A: ONLINE, B: OFFLINE, C: ONLINE}
        self.firmware = dict.fromkeys(CHILDREN, "1")
        self.pool, self.stored, self.calls = Pool(CHILDREN), [], []
        self.withhold = self.pool.withhold
        self.during = lambda task, device: None
        self.can_store, self.dead = True, ()
        self.restart()

    def restart(self):
        clock = itertools.count(step=20).__next__
        self.upgrades = Upgrades(self, self, map(UpgradeStatus.from_json, self.stored), clock)

    def run(self, devices=CHILDREN):
        return self.upgrades.run(Task("Upgrade", 0), plan(devices))

    def book(self, device):
        modes = dict.fromkeys([device, "t/sub/1"], MAINTENANCE)
        self.pool.book(BookingRecord("t/sub/1", 0, Booking((device,))), modes)

    def call(self, task, device, name, words):
        self.calls.append((device, name, self.modes[device]))
        self.firmware[device] = self.during(task, device) or words[0]

    def in_parallel(self, task, jobs):
        for job in jobs.values():
            job()

    def memorized_admin_mode(self, device):
        return self.modes[device]

    def read_mode(self, device):
        if device in self.dead:
            raise ElementError("Failed", "it does not answer")
        return self.modes[device]

    def write_mode(self, task, device, mode):
        task.check()
        self.modes[device] = mode

    def versions(self, device):
        return {"firmware": self.firmware[device]}

    def save(self, lines):
        if not self.can_store:
            raise ElementError("NotStored", "no database")
        self.stored = lines

    def show(self, lines, health):
        self.shown, self.health = [json.loads(line)["status"] for line in lines], health


def test_each_is_upgraded_in_maintenance_and_gets_its_mode_back():
    element = Element()
    element.run()
    steps = [(A, "load"), (B, "load"), (C, "flash")]
    assert element.calls == [(*step, MAINTENANCE) for step in steps]
    assert element.modes == {A: ONLINE, B: OFFLINE, C: ONLINE}
    element.restart()
    assert (element.shown, element.health.state) == (["DONE"] * 3, HealthState.OK)


def test_a_wrong_version_stops_it_and_a_second_attempt_restores_the_first_mode():
    element = Element()
    element.during = lambda task, device: device == B and "1"
    with pytest.raises(ElementError, match=f"{B}: .* firmware is 1.*MAINTENANCE.*attempted: {C}"):
        element.run()
    element.restart()
    element.upgrades.review()
    assert element.shown == ["DONE", "FAILED", "NOT_ATTEMPTED"]
    assert (element.modes[B], element.health.state) == (MAINTENANCE, HealthState.DEGRADED)
    element.during = lambda task, device: None
    element.run()
    assert (element.modes[B], element.health.state) == (OFFLINE, HealthState.OK)


def test_a_booked_device_is_refused_and_one_in_hand_cannot_be_booked():
    element = Element()
    element.during = lambda task, device: element.book(device)
    with pytest.raises(ElementError, match=f"{A} is being upgraded"):
        element.run([A])
    element.book(C)
    with pytest.raises(ElementError, match=r"it is booked by t/sub/1$"):
        element.run([C])
    assert (element.modes[C], len(element.calls)) == (ONLINE, 1)


@pytest.mark.parametrize("end", [Aborted, KeyboardInterrupt], ids=["aborted", "killed"])
def test_one_that_is_cut_short_is_told_of_until_somebody_takes_it_back(end):
    def stop(task, device):
        raise end

    element = Element()
    element.during = stop
    with pytest.raises(end):
        element.run()
    element.restart()
    assert element.shown == ["FAILED", "NOT_ATTEMPTED", "NOT_ATTEMPTED"]
    assert A in element.health.reasons[0]
    element.modes[A] = ONLINE
    element.upgrades.review()
    assert element.health.state is HealthState.OK


def test_one_that_never_came_back_can_be_written_off():
    element = Element()
    element.during = lambda task, device: "0"
    with pytest.raises(ElementError):
        element.run([A])
    element.dead = [A]
    element.upgrades.review()
    assert element.health.state is HealthState.DEGRADED
    element.modes[A] = AdminMode.NOT_FITTED
    element.upgrades.review()
    assert element.health.state is HealthState.OK


def test_nothing_is_touched_that_cannot_be_recorded():
    element = Element()
    element.can_store = False
    with pytest.raises(ElementError, match=r"no database$"):
        element.run([A])
    assert (element.modes[A], element.calls, element.shown) == (ONLINE, [], ["FAILED"])


def test_which_lines_a_device_gets():
    lines = [
        "call t/server/1 Flash {device} {image}",
        "call t/rx/b only_for_b",
        "wait t/dish/*/State == ON within 1s",
        "wait {device}/firmware == {version} within 1s",
    ]
    actions = plan("t/rx/*", list(map(upgrade_line, lines)), image="x").actions
    assert [len(each) for each in actions.values()] == [2, 3]
    assert actions[A][0].words == (A, "{image}")
    assert actions[A][1].named_devices == [A]
    assert upgrade_devices(lines[0]) + upgrade_devices(lines[3]) == ["t/server/1"]


@pytest.mark.parametrize(
    ("devices", "lines", "fields", "cause"),
    [
        ([], LINES, {}, "devices: give names"),
        (["t/rx/z"], LINES, {}, "not a child"),
        ([A], LINES, {"version": 1.10}, "version: give text"),
        ([A], LINES, {"verison": "1"}, "no action uses it"),
        ([A], ["call {device} load {image}"], {}, "image: UpgradeActions needs it"),
        ([A, C], LINES[:1], {}, f"no call or write for {C}"),
    ],
)
def test_mistakes_are_found_before_the_first_device(devices, lines, fields, cause):
    with pytest.raises(ValueError, match=cause):
        plan(devices, lines, **fields)


def test_a_version_that_was_there_all_along_proves_nothing_beside_another():
    before = {"versionId": "0.2", "hardware": 2, "firmware": "1"}
    assert confirm_version("2", before, before | {"firmware": "2 "}) == "firmware"
    with pytest.raises(ElementError, match="narrow VersionAttributes"):
        confirm_version("2", before, before)
    again = {"versionId": "0.2", "firmware": "2"}
    assert confirm_version("2", again, again) == "firmware"
