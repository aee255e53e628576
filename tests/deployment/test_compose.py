"""Runs what Compose makes of the committed docker-compose.yml, as processes or under runc."""

import json
import os
import re
import tomllib
import urllib.error
import urllib.request
from graphlib import TopologicalSorter

import pymysql
import pytest
from click.testing import CliRunner
from tango import AttrQuality, DevState

from ska_elements.cli import main
from ska_elements.model import HealthState
from ska_elements.protocols.mcs.subsystem import SHELTER
from tests.deployment.containers import SLOW, STATE
from tests.deployment.runc import RuncNetwork, on_each_engine
from tests.deployment.tools import CONDA, output, tool
from tests.harness import BIN, PATIENCE, ROOT, wait_until

pytestmark = pytest.mark.system

NORMAL, ALARM, ACKNOWLEDGED = range(3)
PASSWORDS = {"TANGO_PASSWORD": "it's a \\ $ecret", "ARCHIVE_PASSWORD": 'an"other'}


def resolved(file, **variables):
    command = [tool(CONDA, "docker-compose"), "-f", file, "--profile=*", "config", "--format=json"]
    text = output(*command, env={"PATH": os.environ["PATH"], **variables})
    return json.loads(text.replace("$$", "$"))  # it prints a file that it could read again


class Project:
    def __init__(self, network, config):
        self._network, self._config = network, config
        self.containers = {}

    def start(self, name):
        service = self._config["services"][name]
        files = {
            each["target"]: self._config["configs"][each["source"]]["content"]
            for each in service.get("configs", ())
        }
        volume = {each["target"]: each["source"] for each in service.get("volumes", ())}.get(STATE)
        environment = service.get("environment", {})
        container = self._network.container(
            self._network, name, service["image"], environment, files, volume
        )
        self.containers[name] = container
        container.start(service["command"])

    def wait_healthy(self, name):
        kind, *command = self._config["services"][name]["healthcheck"]["test"]
        assert kind == "CMD"
        self.containers[name].wait_healthy(command)

    def up(self, names):
        needs = {name: self._config["services"][name].get("depends_on", {}) for name in names}
        for name in TopologicalSorter(needs).static_order():
            for other, how in needs.get(name, {}).items():
                if how["condition"] == "service_healthy":
                    self.wait_healthy(other)
                elif how["condition"] == "service_completed_successfully":
                    process = self.containers[other].process
                    assert process.popen.wait(SLOW) == 0, process.output
            if name in names:
                self.start(name)


def post(url, query, **headers):
    body = json.dumps({"query": query}).encode()
    request = urllib.request.Request(url, body, {"Content-Type": "application/json", **headers})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
        return reply.read().decode()


def test_ports_are_published_on_loopback_and_every_image_of_ours_is_built():
    services = resolved(ROOT / "docker-compose.yml")["services"].values()
    ports = [port for service in services for port in service.get("ports", ())]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}
    built = {each["image"]: each["build"] for each in services if "build" in each}
    assert {each["image"] for each in services} - set(built) == {"taranta:local"}
    for build in built.values():
        assert build["context"] == str(ROOT)
        assert f" AS {build['target']}\n" in (ROOT / "Dockerfile").read_text()


def test_the_images_install_extras_that_exist_and_carry_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = re.search(r'"/source\[(.*)\]"', (ROOT / "Dockerfile").read_text())[1]
    assert set(extras.split(",")) <= set(project["optional-dependencies"])
    for file in ("docker-compose.yml", "charts/ska-elements/values.yaml"):
        tags = re.findall(r"ska-elements(?:-services)?:(\d\S*)", (ROOT / file).read_text())
        assert set(tags) == {project["version"]}


def test_a_users_text_passes_through_compose_unchanged(tmp_path):
    rules = "- {tag: Hot, formula: lab/rx/1/t > 1, message: '${HOME} costs $5 $$ at 20 °C'}\n"
    (tmp_path / "rules $x.yaml").write_text(rules)
    (tmp_path / "lab.yaml").write_text(
        "external: [lab/rx/1]\ndevices:\n  lab/elt/alarms:\n    class: AlarmHandler\n"
        "    properties: {RuleFile: rules $x.yaml}\n"
    )
    file = tmp_path / "docker-compose.yml"
    file.write_text(output(BIN / "ska-elements", "export", "compose", tmp_path / "lab.yaml"))
    config = resolved(file)
    (mounted,) = config["services"]["lab-elt-alarms"]["configs"]
    assert config["configs"][mounted["source"]]["content"] == rules
    assert mounted["target"] == "/run/ska-elements/files/rules $x.yaml"
    assert mounted["target"] in config["configs"]["facility"]["content"]


def test_compose_recreates_exactly_the_containers_whose_inline_files_changed(tmp_path):
    (tmp_path / "mib.yaml").write_text(mib := SHELTER.read_text())
    (tmp_path / "rules.yaml").write_text("- {tag: Hot, formula: lab/hut/1/TEMPERATURE > 1}\n")
    (tmp_path / "lab.yaml").write_text(
        "devices:\n"
        "  lab/hut/1:\n    class: McsBridge\n    adminMode: ONLINE\n"
        "    properties: {Host: hut, Port: 1738, Subsystem: SHL, MibFile: mib.yaml}\n"
        "  lab/elt/alarms:\n    class: AlarmHandler\n    adminMode: ONLINE\n"
        "    properties: {RuleFile: rules.yaml}\n"
    )
    file, hashes = tmp_path / "docker-compose.yml", set()

    def recreated(**variables):
        """Compose recreates a container when its service's hash has changed."""
        export = ["export", "compose", "--simulators", str(tmp_path / "lab.yaml")]
        result = CliRunner().invoke(main, export)
        assert result.exit_code == 0, result.output
        file.write_text(result.stdout)
        command = [tool(CONDA, "docker-compose"), "-f", file, "--profile=*", "config", "--hash=*"]
        lines = set(output(*command, env={"PATH": os.environ["PATH"], **variables}).splitlines())
        changed = {line.split()[0] for line in lines - hashes}
        hashes.update(lines)
        return changed

    assert {"proxy", "rsyslog"} < recreated()
    (tmp_path / "mib.yaml").write_text(mib + "# changed\n")
    assert recreated() == {"register", "lab-hut-1", "sim-lab-hut-1"}
    (tmp_path / "rules.yaml").write_text("- {tag: Hot, formula: lab/hut/1/TEMPERATURE > 2}\n")
    assert recreated() == {"register", "lab-elt-alarms"}
    assert recreated(TARANTA_IMAGE_PORT="8080") == {"proxy"}
    # A later release may change the files of any service.
    assert all(
        each.get("labels") for each in resolved(file)["services"].values() if "configs" in each
    )


@pytest.mark.forked
@pytest.mark.timeout(600)
@on_each_engine
def test_the_test_facility_annunciates_logs_archives_and_recovers(tmp_path, engine):
    config = resolved(ROOT / "docker-compose.yml", **PASSWORDS)
    names = list(config["services"])
    with engine(tmp_path, names, "databaseds") as site:
        project = Project(site, config)
        project.up([name for name in names if name != "taranta"])
        for name in names:
            if "healthcheck" in config["services"][name]:
                project.wait_healthy(name)

        if engine is RuncNetwork:
            for name in ("demo-elt-alarms", "mariadb", "tangogql"):
                inside = project.containers[name]
                assert inside.passes(["cat", "/proc/1/status"])
                assert "Uid:\t10001\t" in inside.said and "CapEff:\t" + "0" * 16 in inside.said
                assert not inside.passes(["touch", "/var/tmp/file"])
                assert "Read-only file system" in inside.said

        bridge, handler = site.proxy("demo/katcp/receiver"), site.proxy("demo/elt/alarms")
        for name in ("katcp/receiver", "secop/cryostat", "mcs/shelter", "delayline/line"):
            each = site.proxy(f"demo/{name}", (DevState.ON, DevState.STANDBY))
            assert (each.simulationMode, each.testMode.name) == (False, "TEST")
        site.events("demo/secop/cryostat/cryo_value").wait_quality(AttrQuality.ATTR_VALID)
        site.events("demo/mcs/shelter/SET_POINT").wait_value(72)
        site.events("demo/delayline/line/TRLY1_Temp").wait_quality(AttrQuality.ATTR_VALID)
        temperature = site.events("demo/katcp/receiver/rx_lna_temp")
        health = site.events("demo/elt/master/healthState")
        alarm = site.events("demo/elt/alarms/alarmLnaWarm")
        health.wait_value(HealthState.OK)
        alarm.wait(lambda got: (got.value, got.quality) == (NORMAL, AttrQuality.ATTR_VALID))

        bridge.sim_set(["rx.lna-temp", "30"])
        alarm.wait_value(ALARM)
        health.wait_value(HealthState.DEGRADED)
        handler.Ack(["LnaWarm"])
        alarm.wait_value(ACKNOWLEDGED)

        def is_archived():
            login = {"user": "hdbpp", "password": PASSWORDS["ARCHIVE_PASSWORD"]}
            with pymysql.connect(
                host="mariadb", database="hdbpp", ssl_disabled=True, **login
            ) as connection:
                return connection.cursor().execute(
                    "SELECT 1 FROM att_scalar_devdouble_ro JOIN att_conf USING (att_conf_id)"
                    " WHERE att_name LIKE '%/rx_lna_temp' AND value_r = 30"
                )

        wait_until(is_archived, what="the archive")

        project.containers["sim-demo-katcp-receiver"].process.kill()
        temperature.wait_quality(AttrQuality.ATTR_INVALID)
        health.wait_value(HealthState.FAILED)
        project.wait_healthy("demo-katcp-receiver")
        wait_until(
            lambda: any(
                line.startswith(("<131>1 ", "<132>1 ")) and "demo/katcp/receiver:" in line
                for log in site.volume("rsyslog").glob("*.log")
                for line in log.read_text().splitlines()
            ),
            what="the lost link in rsyslog's file",
        )

        # A new container has only the old one's volume.
        project.containers["demo-elt-alarms"].process.kill()
        project.start("demo-elt-alarms")
        wait_until(lambda: handler.read_attribute("alarmLnaWarm").value == ACKNOWLEDGED, SLOW)
        project.start("sim-demo-katcp-receiver")
        health.wait_value(HealthState.OK, SLOW)
        wait_until(lambda: handler.read_attribute("alarmLnaWarm").value == NORMAL, 2 * PATIENCE)

        # Taranta's way to TangoGQL, which reads and, without its secret, does no more.
        url, own = "http://proxy:8000/demo/db", {"Host": "localhost:22484"}
        assert "STANDBY" in post(url, '{device(name: "demo/elt/master") {state}}', **own)
        command = 'mutation {executeCommand(device: "demo/elt/master", command: "On") {ok}}'
        assert "not logged in" in post(url, command, **own, Origin="http://localhost:22484")
        for foreign in ({**own, "Origin": "http://example.org"}, {"Host": "example.org"}):
            with pytest.raises(urllib.error.HTTPError, match="403") as refusal:
                post(url, command, **foreign)
            refusal.value.close()
