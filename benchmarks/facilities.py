"""The example's central facility for any number of elements, and a quick way to run a facility."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import psutil
import yaml

from benchmarks.measure import Figure, cpu_seconds, report
from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.facility.findings import Findings
from ska_elements.facility.paths import with_state_directory
from ska_elements.facility.reader import read_facility
from ska_elements.facility.registration import register
from ska_elements.model import HealthState
from tests.harness import BIN, ROOT, Site, wait_until
from tests.mariadb import PASSWORD

PATIENCE = 600
_PROGRESS_PERIOD = 10
CENTRAL = "master", "alarms", "logger", "telmodel", "archiver"


class Usage(NamedTuple):
    millicores: float
    rss: float
    pss: float

    def figures(self, name):
        yield Figure(f"{name}: CPU", self.millicores, "millicores")
        yield Figure(f"{name}: memory (RSS)", self.rss, "MB")


def eventually(condition, what):
    """Ask seldom, so that waiting costs the measured processes little."""
    return wait_until(condition, PATIENCE, what, pause=0.5)


def for_each(function, items):
    """A few at a time: enough to keep the cores busy, and not so many that starts time out."""
    with ThreadPoolExecutor(2 * os.cpu_count()) as pool:
        return list(pool.map(function, items))


def usage(groups, seconds):
    """Give each named list of processes' mean millicores, and mean megabytes as RSS and as PSS."""
    before = {name: sum(map(cpu_seconds, group)) for name, group in groups.items()}
    began = time.monotonic()
    time.sleep(seconds)
    scale = 1000 / (time.monotonic() - began)
    cpu = {name: scale * (sum(map(cpu_seconds, groups[name])) - before[name]) for name in groups}
    found = {}
    for name, group in groups.items():
        memory = [psutil.Process(each.pid).memory_full_info() for each in group]
        sums = cpu[name], sum(m.rss for m in memory) / 1e6, sum(m.pss for m in memory) / 1e6
        found[name] = Usage(*(each / len(group) for each in sums))
    return found


def run_contained(figures, options):
    """Report `figures(folder, options)` from a second run of this program, in its own namespaces.

    The kernel ends all its processes with it, however that comes about, and so its networks too.
    """
    if os.getpid() == 1:
        return report(_told(figures(Path(tempfile.gettempdir()), options)))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    command = ["setpriv", "--pdeathsig=KILL", "unshare", "--pid", "--ipc", "--mount-proc"]
    command += ["--kill-child", sys.executable, *sys.orig_argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o711)  # for PostgreSQL's user
        return subprocess.run(command, env={**os.environ, "TMPDIR": folder}).returncode


def _told(figures):
    """Show each figure as it comes, so that a long run that is cut short still gives some."""
    began = time.monotonic()
    for each in figures:
        print(f"{time.monotonic() - began:4.0f} s", each.name, *each.cells, file=sys.stderr)
        yield each


class Facility(Site):
    """A database and its servers without `up`, which would cost one more process for each."""

    def __init__(self, folder, host=None):
        address = host.address if host else "127.0.0.1"
        super().__init__(folder, database=folder / "tango.db", host=address)
        self._prefix = host.prefix if host else ()
        self.servers = {}

    def run(self, command, env=None, **options):
        env = {PASSWORD_VARIABLE: PASSWORD, **(env or {})}
        if command[0] != BIN / "PyDatabaseds":
            env["ORBendPoint"] = f"giop:tcp:{self.host}:"
        return super().run([*self._prefix, *command], env, **options)

    def register(self, description):
        (path := self.folder / "facility.yaml").write_text(yaml.safe_dump(description))
        facility = read_facility(Findings(path))
        (self.folder / "state/devices").mkdir(parents=True)
        register(self.db, with_state_directory(facility, self.folder / "state", None), prune=False)
        self.servers = dict.fromkeys(facility.servers)

    def start_servers(self):
        for name in self.servers:
            program, instance = name.split("/")
            self.servers[name] = self.run([BIN / program, instance])
        for process in self.servers.values():
            process.wait_for("Ready to accept request", PATIENCE)

    def cut_power(self):
        for process in (self.database_process, *self.servers.values()):
            process.kill()

    def restore_power(self):
        self.start_database()
        self.start_servers()


class Centre(Facility):
    """tango_db/ska-mid.yaml, archiving in PostgreSQL, with a rule E1, E2... for each element."""

    def register_for(self, masters, alarm, url, more=()):
        """`more` are patterns to archive besides the example's."""
        self.masters, self.url = masters, url
        description = yaml.safe_load((ROOT / "tango_db/ska-mid.yaml").read_text())
        description.pop("x-masters")[:] = masters  # Every device has this one list.
        devices = description["devices"]
        devices["ska_mid/tm/alarms"]["properties"]["Rules"] = [
            f"tag=E{number};formula={master}/alarm{alarm}.alarm;priority=high;message=A fault"
            for number, master in enumerate(masters, 1)
        ]
        devices["ska_mid/tm/archiver"]["properties"]["DatabaseUrl"] = url
        devices["ska_mid/tm/archiver"]["properties"]["Include"] += more
        self.register(description)

    def start_servers(self):
        super().start_servers()
        self.devices = {name: self.proxy(f"ska_mid/tm/{name}") for name in CENTRAL}
        for device in self.devices.values():
            device.set_timeout_millis(30_000)

    def complaints(self):
        """Say what each central device lacks of the elements. Nothing means ready."""
        found = {
            name: list(device.healthInfo or ())[:3]
            for name, device in self.devices.items()
            if device.healthState != HealthState.OK
        }
        alarms, logger, models, archiver = (self.devices[name] for name in CENTRAL[1:])
        if blind := alarms.failedAlarms:
            found["alarms"] = blind[:3]
        for name, known in ("logger", logger.elementLoggers), ("telmodel", models.elementTelModels):
            if sum(map(bool, known or ())) < len(self.masters):
                found[name] = "some elements are not found"
        if failing := archiver.AttributeNokNumber:
            found["archiver"] = f"{failing} attributes are not heard"
        if unreached := archiver.unreachedDevices:
            found["archiver"] = f"{len(unreached)} devices have not answered"
        if "archiver" not in found:
            archived = {name.rpartition("/")[0] for name in archiver.AttributeList or ()}
            if not archived.issuperset(self.masters):
                found["archiver"] = "some masters are not archived"
        return found

    def wait_until_ready(self):
        """Give the time, by time.monotonic, at which each device last had a complaint."""
        times = dict.fromkeys(CENTRAL, shown_at := time.monotonic())

        def is_ready():
            nonlocal shown_at
            found = self.complaints()
            if found and time.monotonic() > shown_at + _PROGRESS_PERIOD:
                shown_at = time.monotonic()
                print(f"waiting for {found}"[:400], file=sys.stderr)
            times.update(dict.fromkeys(found, time.monotonic()))
            return not found

        try:
            eventually(is_ready, "the centre's readiness")
        except AssertionError:
            raise AssertionError(f"the centre is not ready: {self.complaints()}") from None
        return times
