"""A facility file without adminMode."""

import os
import subprocess

import pytest
import tango
import yaml

from ska_elements.model import AdminMode
from tests.cli.test_register import register, run
from tests.harness import BIN

FILE = """
devices:
  lab/elt/master: {class: ElementMaster, server: one}
  lab/subarray/1: {class: Subarray, server: one}
"""


def json2tango(site, text):
    (site.folder / "lab.yaml").write_text(text)
    export = site.folder / "lab.json"
    export.write_text(run("export", "dsconfig", site.folder / "lab.yaml"))
    command = [BIN / "json2tango", "-w", "--sleep=0", export]
    done = subprocess.run(command, env=os.environ | {"TANGO_HOST": site.tango_host})
    assert done.returncode in (0, 2)
    return ""


@pytest.mark.parametrize("write", [register, json2tango])
def test_it_starts_online_and_keeps_what_an_operator_then_writes(site, write):
    assert "warning" not in write(site, FILE)
    site.start()
    master = site.proxy("lab/elt/master", tango.DevState.STANDBY)
    first = master.read_attribute("adminMode")
    assert (first.value, first.quality) == (AdminMode.ONLINE, tango.AttrQuality.ATTR_VALID)
    assert site.proxy("lab/subarray/1").adminMode == AdminMode.OFFLINE
    master.adminMode = AdminMode.MAINTENANCE
    assert "warning" not in write(site, FILE)
    master.Init()
    assert master.adminMode == AdminMode.MAINTENANCE


def test_the_container_exports_say_online(tmp_path):
    (file := tmp_path / "lab.yaml").write_text(FILE)
    project = yaml.safe_load(run("export", "compose", file))
    for devices in (
        yaml.safe_load(project["configs"]["facility"]["content"])["devices"],
        yaml.safe_load(run("export", "helm", file))["servers"]["one"]["devices"],
    ):
        assert [each.get("adminMode") for each in devices.values()] == ["ONLINE", None]
