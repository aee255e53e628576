"""A site as Debian packages it: MariaDB, DataBaseds and Starter, in a network of its own."""

import json
import os
import socket
import time
from pathlib import Path

import psutil
import pytest
import tango

from ska_elements.facility.check import declared_by
from ska_elements.runtime.server.classes import load_class
from tests.deployment.tools import TANGO, output, tool
from tests.harness import BIN, PATIENCE, ROOT, Site, wait_until
from tests.hosts import isolate
from tests.mariadb import Mariadb

pytestmark = [pytest.mark.system, pytest.mark.forked]

HOST = socket.gethostname().partition(".")[0]
FILE = """
facility: LAB
servers:
  spare: {level: 5}
devices:
  lab/elt/master: {class: ElementMaster, adminMode: ONLINE, properties: {Children: lab/rx/1}}
  lab/rx/1: {class: KatcpBridge, adminMode: ONLINE, simulationMode: TRUE}
  lab/dish/master:
    class: DishMaster
    server: MidServer/one
    adminMode: ONLINE
    properties: {Bands: lab/band/1, Children: lab/rx/1}
  lab/band/1: {class: Capability, server: MidServer/one, properties: {CapType: Band1}}
  lab/elt/spare: {class: ElementMaster, server: spare, adminMode: ONLINE}
"""
BRIDGE, MASTER, DISH = "ElementServer/lab-rx-1", "ElementServer/lab-elt-master", "MidServer/one"
SPARE = "ElementServer/spare"
SHORTEST_LIFE = 60
"""Starter restarts no server that dies younger than AutoRestartDuration, in whole minutes."""


class DebianSite(Site):
    def start_database(self):
        isolate()
        mariadb = Mariadb(self.folder, port=3306)
        self.processes.append(mariadb)
        mariadb.start()
        login = dict.fromkeys(("MYSQL_USER", "MYSQL_PASSWORD", "MYSQL_DATABASE"), "tango")
        command = [tool(TANGO, "DataBaseds"), 2, "-ORBendPoint", f"giop:tcp:{self.tango_host}"]
        self.run(command, env=login | {"MYSQL_HOST": "127.0.0.1:3306"}).wait_for("Ready to accept")
        self.db = tango.Database(self.host, self.port)
        os.environ["TANGO_HOST"] = self.tango_host

    def __exit__(self, failure, *details):
        super().__exit__(failure, *details)
        for log in filter(Path.is_file, sorted(self.folder.rglob("*.log")) if failure else ()):
            print(f"--- {log.name}\n{log.read_text(errors='replace')[-2000:]}")

    def start_starter(self):
        info = tango.DbDevInfo()
        info.server, info._class, info.name = f"Starter/{HOST}", "Starter", f"tango/admin/{HOST}"
        self.db.add_device(info)
        given = {"StartDsPath": BIN, "LogFileHome": self.folder, "AutoRestartDuration": 1}
        self.configure(info.name, **given, InterStartupLevelWait=1, ServerStartupTimeout=PATIENCE)
        self.db.put_class_property("Starter", {"LogFileHome": [str(self.folder)]})
        # It looks for servers among all processes, so it must not see those of other tests.
        # The shell adopts its children, which would otherwise outlive it.
        apart = (
            "unshare",
            "--pid",
            "--mount-proc",
            "--kill-child",
            "sh",
            "-c",
            '"$@" & wait',
            "sh",
        )
        variables = {"ORBendPoint": "giop:tcp:127.0.0.1:"}
        self._starter = self.run([*apart, tool(TANGO, "Starter"), HOST], env=variables)
        starter = wait_until(lambda: self.proxy(info.name), 2 * PATIENCE)
        starter.set_timeout_millis(1000 * PATIENCE)
        return starter

    def process_of(self, server):
        started = psutil.Process(self._starter.pid).children(recursive=True)
        return next(each for each in started if each.cmdline()[-1:] == server.split("/")[1:])


@pytest.mark.timeout(480)
def test_starter_starts_stops_and_restarts_servers_that_had_never_run(tmp_path):
    file = tmp_path / "lab.yaml"
    file.write_text(FILE)
    register = (BIN / "ska-elements", "register", file, "--starter", HOST)
    with DebianSite(tmp_path / "site") as site:
        assert f"warning: the database has no Starter for {HOST}" in output(*register)
        starter = site.start_starter()

        def table():
            return {row.split("\t")[0]: row.split("\t")[1:4] for row in starter.Servers or ()}

        def wait_for_table(**states):
            levels = {BRIDGE: "2", MASTER: "3", DISH: "3", SPARE: "5"}
            wanted = {name: [states.get(f"at{n}"), "1", n] for name, n in levels.items()}
            wanted = {name: row for name, row in wanted.items() if row[0]}
            wait_until(lambda: table() == wanted, 2 * PATIENCE, f"{wanted}")

        wait_until(lambda: table().get(BRIDGE, [""])[0] == "ON", 2 * PATIENCE)
        old_enough = time.monotonic() + SHORTEST_LIFE + 2
        wait_for_table(at2="ON", at3="ON", at5="ON")
        victim = site.process_of(BRIDGE)
        master = site.proxy("lab/elt/master")
        wait_until(lambda: master.healthState.name == "OK")
        dish = site.proxy("lab/dish/master")
        wait_until(lambda: dish.healthState.name == "OK")
        assert output(*register).endswith("no changes\n")

        # Astor's Stop All and Start All.
        starter.DevStopAll(3)
        wait_for_table(at2="ON", at3="FAULT", at5="ON")
        assert not site.db.get_device_info("lab/elt/master").exported
        starter.DevStartAll(3)
        wait_for_table(at2="ON", at3="ON", at5="ON")

        # A server that leaves the file leaves Starter's list.
        starter.DevStop(SPARE)
        wait_for_table(at2="ON", at3="ON", at5="FAULT")
        file.write_text("\n".join(line for line in FILE.splitlines() if "spare" not in line))
        assert f"remove server {SPARE}" in output(*register, "--prune")
        wait_for_table(at2="ON", at3="ON")

        # `apply` and `server` go through Starter.
        file.write_text(FILE)
        assert f"start {SPARE}\n" in output(BIN / "ska-elements", "apply", *register[2:])
        wait_for_table(at2="ON", at3="ON", at5="ON")
        assert "is running" in output(BIN / "ska-elements", "server", "restart", SPARE)
        file.write_text("\n".join(line for line in FILE.splitlines() if "spare" not in line))
        assert f"stop {SPARE}\n" in output(BIN / "ska-elements", "apply", *register[2:])
        wait_for_table(at2="ON", at3="ON")

        check_wizard(site)
        round_trip_dsconfig(tmp_path)

        health = site.events("lab/elt/master/healthState")
        health.wait_value(0)
        time.sleep(max(0, old_enough - time.monotonic()))
        first = site.db.get_device_info("lab/rx/1").pid
        victim.kill()
        wait_until(lambda: site.db.get_device_info("lab/rx/1").pid != first, 2 * PATIENCE)
        wait_for_table(at2="ON", at3="ON")
        wait_until(lambda: any(health.values) and health.values[-1] == 0)


def check_wizard(site):
    """Jive's wizard asks a running server about its classes and their properties."""
    for server, name in ((BRIDGE, "KatcpBridge"), (MASTER, "ElementMaster"), (DISH, "DishMaster")):
        admin = site.proxy(f"dserver/{server}")
        words = admin.QueryWizardDevProperty(name)
        described = dict(zip(words[::3], words[1::3], strict=True))
        assert described == {key: each.doc for key, each in declared_by(name).items()}
        assert all(described.values())
        description = site.db.get_class_property(name, "Description")["Description"]
        assert "".join(description).startswith(load_class(name).__doc__.splitlines()[0])


def round_trip_dsconfig(folder):
    """Every committed export goes through json2tango and tango2json unchanged."""
    exports = sorted((ROOT / "tango_db").glob("*.json"))
    assert exports
    for export in (each for each in exports if each.stem != "lab"):
        given = json.loads(export.read_text())
        scratch = {**os.environ, "TMPDIR": str(folder)}
        output(BIN / "json2tango", "--write", "--sleep=0", export, status=2, env=scratch)
        servers = [f"server:{name}/{i}" for name, each in given["servers"].items() for i in each]
        assert json.loads(output(BIN / "tango2json", *servers))["servers"] == given["servers"]
