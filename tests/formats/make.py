"""Has the installed release write a sample of each format: `python -m tests.formats.make FOLDER`.

FOLDER starts with the files that users write. A released folder is never made again.
`make_mariadb` adds the sample that needs a MariaDB server.
"""

import contextlib
import gzip
import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

from ska_elements.devices import wait_for_result
from ska_elements.protocols.mcs.references import References
from tests.facility.launched import Launched
from tests.formats.sample import MADE_IN, learned_interface
from tests.harness import BIN, wait_until

_KEPT = ("tango.db", "*.sqlite", "*.spool", "*.json", "*.fits", "old@elt@alarms.log")


def update(model, item, value):
    """Dated long ago, so that it is in force whatever a later test's clock says."""
    update = {"group": item, "values": {item: value}, "activation_time": 1e9}
    model.UpdateGroup(json.dumps(update))


def operate(site):
    model, alarms = site.proxy("old/elt/telmodel"), site.proxy("old/elt/alarms")
    archiver, line = site.proxy("old/elt/archiver"), site.proxy("old/delayline/1")
    wait_until(lambda: archiver.AttributeOkNumber == 3)
    alarms.Load("tag=Loaded;formula=old/elt/telmodel/height < 0;message=Loaded while running")
    update(model, "height", 1)
    wait_until(lambda: alarms.alarmLatched.name == "ALARM")
    update(model, "height", 1086.5)
    wait_until(lambda: alarms.alarmHigh.name == alarms.alarmParked.name == "ALARM")
    alarms.Ack(["High", "user=operator", "comment=as surveyed"])
    alarms.Shelve(["Parked", "duration=1d", "user=operator"])
    alarms.Disable("Unused")
    update(model, "jones", [[1, 2], [3, 4]])

    subarray = site.proxy("old/subarray/1")
    wait_for_result(subarray, subarray.AssignResources(["old/katcp/1"]))
    site.proxy("old/secop/1").testMode = "TEST"

    wait_until(lambda: {"SHEAR1", "TRLY1", "VME"} <= {*line.subsystems})
    for verbose in ("TRLY1", "VME"):
        line.SimulateFault(f"{verbose} silence")
    line.StartRecording(2.5)
    line.LogVideoOn([1, 10])
    wait_until(lambda: not line.recording)
    return model, archiver


def _archived(path, value):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return (value,) in db.execute("SELECT value_r FROM att_scalar_devdouble_rw").fetchall()


def make(folder):
    shutil.copytree(folder, MADE_IN, ignore=shutil.ignore_patterns("state"))
    archive = MADE_IN / "state/devices/old@elt@archiver.sqlite"
    with Launched(MADE_IN) as site:
        up = site.launch("up", MADE_IN / "facility.yaml")
        model, archiver = operate(site)
        (folder / "learned.txt").write_text("".join(sorted(learned_interface(site))))
        wait_until(lambda: _archived(archive, 1086.5) and not archiver.spoolUsage)
        # The last value has to stay in the spool.
        with contextlib.closing(sqlite3.connect(archive, timeout=10)) as db:
            db.execute("BEGIN IMMEDIATE")
            update(model, "height", 1087.5)
            wait_until(lambda: archiver.AttributePendingNumber)
            up.stop()
    for later in sorted(MADE_IN.rglob("*.fits"))[1:]:
        later.unlink()
    # A simulated bridge keeps no references.
    References(wall=lambda: 1e9).note(MADE_IN / "state/devices/old@mcs@1.references.json")
    shutil.rmtree(folder / "state", ignore_errors=True)
    for file in (file for pattern in _KEPT for file in MADE_IN.glob(f"state/**/{pattern}")):
        if file.with_name(f"{file.name}-wal").exists():
            with contextlib.closing(sqlite3.connect(file)) as db:
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        copy, data = folder / file.relative_to(MADE_IN), file.read_bytes()
        if file.suffix not in (".json", ".log"):
            copy, data = copy.with_name(f"{copy.name}.gz"), gzip.compress(data, mtime=0)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(data)
    export = [BIN / "ska-elements", "export", "dsconfig", MADE_IN / "facility.yaml"]
    (folder / "facility.json").write_bytes(subprocess.check_output(export))


if __name__ == "__main__":
    try:
        make(Path(sys.argv[1]).absolute())
    finally:
        shutil.rmtree(MADE_IN)
