"""The chart against a real API server, and its pods' commands on hosts of their own."""

import base64
import bisect
import json
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from click.testing import CliRunner
from tango import AttrQuality, DevState

from ska_elements.cli import main
from ska_elements.console.access import Policy
from ska_elements.facility.helm import refuse_too_large
from ska_elements.model import ElementError, HealthState
from tests.deployment.cluster import CHART, Cluster
from tests.deployment.containers import SLOW
from tests.deployment.pods import Pod, rendered
from tests.deployment.runc import on_each_engine
from tests.harness import BIN, ROOT, wait_until

pytestmark = pytest.mark.system

LAB = """
facility: LAB
classes:
  KatcpBridge: {properties: {SilenceTimeout: 9}}
devices:
  lab/elt/master:
    class: ElementMaster
    adminMode: ONLINE
    properties: {Children: [lab/rx/1]}
  lab/rx/1:
    class: KatcpBridge
    adminMode: ONLINE
    properties: {Host: receiver.lab.svc.cluster.local, Exclude: [ON, 1e-6, 08, "{{ .x }} °"]}
  lab/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties: {RuleFile: rules/lab.yaml}
"""
RULES = "- {tag: Warm, formula: lab/rx/1/rx_lna_temp > 25}\n"
LINE = "  lab/delay/1: {class: DelayLineBridge, adminMode: ONLINE}\n"
DISHES = 197


def exported(folder, facility=LAB, rules=RULES, name="lab"):
    (folder / "rules").mkdir(exist_ok=True)
    (folder / "rules/lab.yaml").write_text(rules)
    (folder / f"{name}.yaml").write_text(facility)
    result = CliRunner().invoke(main, ["export", "helm", str(folder / f"{name}.yaml")])
    assert result.exit_code == 0, result.output
    (folder / f"{name}-values.yaml").write_text(result.stdout)
    return folder / f"{name}-values.yaml"


@pytest.mark.timeout(900)
def test_a_real_api_server_takes_an_install_its_upgrades_and_197_dishes(tmp_path):
    with Cluster(tmp_path) as cluster:
        install_and_upgrade(cluster, tmp_path)
        accept_every_option(cluster, tmp_path)
        accept_the_dishes(cluster, tmp_path)


def test_the_largest_facilities_that_export_can_be_installed(tmp_path):
    with Cluster(tmp_path) as cluster:
        accept_the_largest_exports(cluster, tmp_path)


def install_and_upgrade(cluster, folder):
    cluster.add_namespace("lab")
    release = ("upgrade", "--install", "lab", CHART, "-n", "lab", "-f", exported(folder))
    assert "set database.existingSecret" in cluster.helm(*release, status=1)
    release += ("--set", "database.password=one")
    assert "pasword" in cluster.helm(*release, "--set", "database.pasword=x", status=1)
    pods = {}

    def restarted_by(*command):
        """Kubernetes replaces the pod of a StatefulSet whose template has changed."""
        cluster.helm(*command)
        before = dict(pods)
        pods.clear()
        for name, each in cluster.listed("lab", "apps/v1", "StatefulSet").items():
            pods[name.removeprefix("lab-")] = each["spec"]["template"]
        (job,) = cluster.listed("lab", "batch/v1", "Job")
        config = cluster.listed("lab", "v1", "ConfigMap")[job]["data"]["facility.json"]
        for server, given in json.loads(config)["servers"].items():
            waiting = pods[server.split("/")[1]]["spec"]["initContainers"][0]
            assert waiting["command"][-1] == given["revision"]
        return {name for name in {*pods, *before} if pods.get(name) != before.get(name)}

    servers = {"lab-elt-master", "lab-rx-1", "lab-elt-alarms"}
    assert restarted_by(*release) == {"mariadb", "databaseds", *servers}
    assert restarted_by(*release) == set()
    rules = RULES.replace("25", "30")
    exported(folder, LAB, rules)
    assert restarted_by(*release) == {"lab-elt-alarms"}
    exported(folder, changed := LAB.replace("Timeout: 9", "Timeout: 7") + LINE, rules)
    assert restarted_by(*release) == {"lab-rx-1", "lab-delay-1"}
    exported(folder, changed.replace("[lab/rx/1]", "[lab/rx/1, lab/delay/1]"), rules)
    assert restarted_by(*release) == {"lab-elt-master"}
    back = restarted_by("rollback", "lab", "3", "-n", "lab")
    assert back == {"lab-elt-master", "lab-rx-1", "lab-delay-1"}


def accept_every_option(cluster, folder):
    cluster.add_namespace(release := "a-release-with-a-name-as-long-as-helm-will-allow-it")
    peers = [{"ipBlock": {"cidr": "198.18.0.0/24"}}]
    options = {
        "database": {"tangoHost": "tango.example.org:10000"},
        "images": {"pullSecrets": ["pull"]},
        "storageClassName": "fast",
        "console": {"enabled": True, "tokenSecret": "token"},
        "networkPolicy": {"clients": peers, "instruments": peers},
        "defaults": {
            "secrets": ["archive"],
            "volumes": [{"name": "logs", "persistentVolumeClaim": {"claimName": "logs"}}],
            "volumeMounts": [{"name": "logs", "mountPath": "/logs"}],
        },
        "servers": {"lab-delay-1": {"instrumentServiceType": "LoadBalancer", "storage": "9Gi"}},
    }
    (folder / "options.json").write_text(json.dumps(options))
    objects = rendered(release, exported(folder, LAB + LINE), "-f", folder / "options.json")
    assert [found for each in objects for found in cluster.objections(release, each)] == []
    assert len({(each["kind"], each["metadata"]["name"]) for each in objects}) == len(objects)
    assert not any("mariadb" in each["metadata"]["name"] for each in objects)
    (outside,) = (each for each in objects if each.get("spec", {}).get("type") == "LoadBalancer")
    assert [port["port"] for port in outside["spec"]["ports"]] == [5000]

    centre = exported(folder, (ROOT / "tango_db/ska-mid.yaml").read_text(), name="centre")
    options = "--set=database.password=x", "--set=servers.ska-mid-tm-archiver.shards=3"
    assert [
        o for each in rendered(release, centre, *options) for o in cluster.objections(release, each)
    ] == []

    # The check can fail.
    server = next(each for each in objects if each["kind"] == "StatefulSet")
    server["spec"]["template"]["spec"]["securityContext"] = {}
    assert "restricted" in cluster.objections(release, server)[0]

    cluster.add_namespace("example")
    for each in rendered("example", CHART / "example-values.yaml", "--set=database.password=x"):
        assert cluster.objections("example", each) == []


def test_each_shard_of_an_archiver_gets_a_pod_and_its_number(tmp_path):
    centre = exported(tmp_path, (ROOT / "tango_db/ska-mid.yaml").read_text(), name="centre")
    options = "--set=database.password=x", "--set=servers.ska-mid-tm-archiver.shards=3"
    objects = rendered("tm", centre, *options)
    pods = {each["metadata"]["name"] for each in objects if each["kind"] == "StatefulSet"}
    assert pods >= {f"tm-ska-mid-tm-archiver{suffix}" for suffix in ("", "-2", "-3")}
    (text,) = filter(None, (each.get("data", {}).get("facility.json") for each in objects))
    shards = [d for d in json.loads(text)["devices"].values() if d["class"] == "Archiver"]
    assert [each["properties"].pop("Shard") for each in shards] == [["1/3"], ["2/3"], ["3/3"]]
    assert len({each.pop("server") for each in shards}) == 3
    assert shards[0] == shards[1] == shards[2]
    (tmp_path / "facility.json").write_text(text)
    result = CliRunner().invoke(main, ["check", str(tmp_path / "facility.json")])
    assert result.exit_code == 0, result.output


def test_the_console_answers_to_its_services_names_and_to_those_that_it_is_given(tmp_path):
    options = "--set=database.password=x", "--set=console.enabled=true"

    def policy(*more):
        objects = rendered("lab", exported(tmp_path), *options, *more)
        (pod,) = (each["spec"]["template"] for each in objects if each["kind"] == "Deployment")
        (container,) = pod["spec"]["containers"]
        words = [*container["command"], *container.get("args", ())]
        given = main.get_command(None, "console").make_context("console", words[2:]).params
        return Policy(given["host"], given["allow_host"])

    plain = policy()
    for suffix in ("", ".lab", ".lab.svc", ".lab.svc.cluster.local"):
        plain.admit("10.0.0.9", {"Host": f"lab-console{suffix}:8600"}, is_page=True)
    ingress = {"Host": "lab.example.org", "Origin": "https://lab.example.org"}
    with pytest.raises(ElementError, match="does not answer to that name"):
        plain.admit("10.0.0.9", ingress, is_page=False)
    policy("--set=console.hosts={lab.example.org}").admit("10.0.0.9", ingress, is_page=False)


def accept_the_largest_exports(cluster, folder):
    """The largest that are not refused can be installed, and a quarter more cannot."""
    noise = random.Random(1)
    for name, message in (
        ("plain", lambda: "The receiver is <warm> & at over 25 °C, call the engineer" * 9),
        ("noisy", lambda: base64.b64encode(noise.randbytes(600)).decode()),
    ):
        rules = [f"tag=W{n};formula=lab/rx/1/t > {n};message={message()}" for n in range(2500)]
        values = yaml.safe_load(exported(folder).read_text())

        def with_rules(count, rules=rules, values=values):
            device = values["servers"]["lab-elt-alarms"]["devices"]["lab/elt/alarms"]
            device["properties"]["Rules"] = rules[:count]
            (folder / "large.json").write_text(json.dumps(values))
            return values

        def is_refused(count, with_rules=with_rules):
            try:
                refuse_too_large(with_rules(count))
            except ElementError:
                return True
            return False

        most = bisect.bisect(range(len(rules)), False, key=is_refused) - 1
        cluster.add_namespace(name)
        install = ("upgrade", "--install", name, CHART, "-n", name, "-f", folder / "large.json")
        with_rules(most)
        cluster.helm(*install, "--set=database.password=x")
        with_rules(most * 5 // 4)
        said = cluster.helm(*install, "--set=database.password=x", status=1)
        assert {"plain": "a ConfigMap holds 1024 KiB", "noisy": "1048576 bytes"}[name] in said


def accept_the_dishes(cluster, folder):
    dish = (ROOT / "tango_db/mid-d0001.yaml").read_text()
    values = {}
    for number in range(1, DISHES + 1):
        name = f"mid-d{number:04}"
        values[name] = exported(folder, dish.replace("0001", f"{number:04}"), name=name)

    def accept(name):
        cluster.add_namespace(name)
        objects = rendered(name, values[name], "--set=database.existingSecret=tango")
        assert [found for each in objects for found in cluster.objections(name, each)] == []
        return [each["metadata"]["name"] for each in objects if each["kind"] == "StatefulSet"]

    with ThreadPoolExecutor(3) as pool:
        pods = [name for names in pool.map(accept, values) for name in names]
    assert len(set(pods)) == len(pods) >= 3 * DISHES


@pytest.mark.forked
@pytest.mark.timeout(600)
@on_each_engine
def test_the_pods_commands_make_events_cross_hosts_and_probes_blame_only_the_server(
    tmp_path, engine
):
    objects = rendered("lab", exported(tmp_path), "--set=database.password=it's")
    servers = ("lab-elt-master", "lab-rx-1", "lab-elt-alarms")
    names = [f"lab-{name}" for name in ("mariadb", "databaseds", "register", *servers)]
    suffix = ".lab.svc.cluster.local"
    with engine(tmp_path / "site", [*names, "receiver"], "lab-databaseds", suffix) as site:
        pods = {
            n: Pod(site, objects, "StatefulSet", n) for n in ("mariadb", "databaseds", *servers)
        }
        simulate = [BIN / "ska-elements", "sim", "katcp", "--host", site.hosts["receiver"].address]
        instrument = site.run([*site.hosts["receiver"].prefix, *simulate])
        pods["mariadb"].start()
        pods["mariadb"].wait_for("readiness")
        database = pods["databaseds"].start()
        pods["databaseds"].wait_for("readiness")
        assert all(pods[name].initial[0].alive for name in servers), "they wait for the Job"
        job = Pod(site, objects, "Job", "register").start()
        assert job.popen.wait(SLOW) == 0, job.output
        processes = {name: pods[name].start() for name in servers}
        for name in servers:
            pods[name].wait_for("startup")

        bridge = site.proxy("lab/rx/1", (DevState.ON, DevState.STANDBY))
        assert list(bridge.get_property("Exclude")["Exclude"]) == ["ON", "1e-6", "08", "{{ .x }} °"]
        temperature = site.events("lab/rx/1/rx_lna_temp")
        health = site.events("lab/elt/master/healthState")
        alarm = site.events("lab/elt/alarms/alarmWarm")
        health.wait_value(HealthState.OK)
        alarm.wait_quality(AttrQuality.ATTR_VALID)
        bridge.sim_set(["rx.lna-temp", "30"])
        temperature.wait_value(30)
        alarm.wait_value(1)
        health.wait_value(HealthState.DEGRADED)

        # Behind a Service a client can reach only these names and ports.
        service = next(o for o in objects if o["metadata"]["name"] == "lab-lab-rx-1")
        ports = {port["name"]: port["port"] for port in service["spec"]["ports"]}
        admin = site.proxy("dserver/ElementServer/lab-rx-1")
        endpoints = " ".join(admin.ZmqEventSubscriptionChange(["info"])[1])
        for name in ("heartbeat", "events"):
            published = (f"lab-lab-rx-1{suffix}", site.hosts["lab-lab-rx-1"].address)
            assert any(f"tcp://{host}:{ports[name]}" in endpoints for host in published), endpoints
        assert "127.0.0.1" not in endpoints and "0.0.0.0" not in endpoints
        reference = bytes.fromhex(bridge.import_info().ior.removeprefix("IOR:"))
        assert f"lab-lab-rx-1{suffix}".encode() in reference

        # Polling would hide it if events did not reach the other pods.
        for process in processes.values():
            assert "without an event" not in process.output, endpoints

        instrument.kill()
        health.wait_value(HealthState.FAILED)
        for probe in ("liveness", "readiness"):
            wait_until(lambda probe=probe: pods["lab-rx-1"].passes(probe), pause=1)
        processes["lab-rx-1"].send(signal.SIGSTOP)
        assert not pods["lab-rx-1"].passes("liveness")
        database.kill()
        assert pods["lab-elt-master"].passes("liveness")
