"""The sample facility, as `make.operate` leaves it: what has to outlast a backup or an upgrade."""

import json
import shutil
from pathlib import Path

import tango

from ska_elements.archive.history import from_json
from tests.formats.make import update
from tests.harness import wait_until


def copy_sample(folder):
    """Copy the files that a user wrote for release 0.1, and give the facility file."""
    written = shutil.ignore_patterns("state", "*.gz", "*.json", "*.txt")
    shutil.copytree(Path(__file__).with_name("0.1"), folder, ignore=written)
    return folder / "facility.yaml"


def heights(site):
    question = json.dumps({"name": "old/elt/telmodel/height", "since": 0})
    history = from_json(json.loads(site.proxy("old/elt/archiver").GetHistory(question)))
    return history.value.compressed().tolist()


def find_everything(site, height):
    """Check modes, bookings, alarms, model and health, and that the archive goes on as one."""
    assert site.proxy("old/secop/1").testMode.name == "TEST"
    subarray, model = site.proxy("old/subarray/1"), site.proxy("old/elt/telmodel")
    wait_until(lambda: subarray.assignedResources == ("old/katcp/1",))
    assert (model.height, model.jones.tolist()) == (height, [[1, 2], [3, 4]])

    alarms, archiver = site.proxy("old/elt/alarms"), site.proxy("old/elt/archiver")
    wait_until(lambda: not alarms.failedAlarms)
    tags = "High", "Latched", "Unused", "Parked", "Loaded"
    states = [alarms.read_attribute(f"alarm{tag}").value for tag in tags]
    labels = alarms.get_attribute_config("alarmHigh").enum_labels
    expected = ["ACKNOWLEDGED", "ALARM", "OUT_OF_SERVICE", "SHELVED", "NORMAL"]
    assert [labels[state] for state in states] == expected
    assert "as surveyed" in alarms.GetJournal('{"tag": "High"}')

    update(model, "height", 5000)
    wait_until(lambda: 5000 in heights(site))
    assert heights(site)[:3] == [0, 1, 1086.5] and height in heights(site)
    assert len(json.loads(archiver.GetArchivedAttributes([]))) == 3
    for name in tango.Database(site.host, site.port).get_device_exported("old/*"):
        device = site.proxy(name)
        try:
            wait_until(lambda device=device: device.healthState.name == "OK")
        except AssertionError:
            raise AssertionError(f"{name}: {device.healthInfo}") from None
    wait_until(lambda: alarms.alarmInputFailure.name == "NORMAL")
