"""What the chart renders, and its pods as local processes."""

import base64

import yaml

from tests.deployment.cluster import CHART
from tests.deployment.containers import SLOW, STATE
from tests.deployment.tools import CONDA, output, tool

_UNREACHABLE = "198.18.0.254"
"""On the tests' own network, and no host's."""


def rendered(release, values, *settings):
    command = [tool(CONDA, "helm"), "template", release, CHART, "-n", release, "-f", values]
    text = output(*command, *settings)
    return [each for each in yaml.load_all(text, yaml.CSafeLoader) if each]


def _command(probe):
    """What does in the pod as the kubelet does from outside."""
    if "exec" in probe:
        return probe["exec"]["command"]
    if "tcpSocket" in probe:
        address = ("127.0.0.1", probe["tcpSocket"]["port"])
        return ["python", "-Sc", f"import socket; socket.create_connection({address})"]
    url = "http://127.0.0.1:{port}{path}".format(**probe["httpGet"])
    code = f"import urllib.request as r; r.urlopen({url!r}, timeout={probe['timeoutSeconds']})"
    return ["python", "-Sc", code]


class Pod:
    """Runs a workload's containers as the kubelet would, from what the chart rendered."""

    def __init__(self, network, objects, kind, component):
        def named(kind, name):
            return next(o for o in objects if (o["kind"], o["metadata"]["name"]) == (kind, name))

        workload = next(
            each
            for each in objects
            if (each["kind"], each["metadata"]["labels"]["app.kubernetes.io/component"])
            == (kind, component)
        )
        spec = workload["spec"]["template"]["spec"]
        (self.main,) = spec["containers"]
        environment = {}
        for each in self.main["env"]:
            if source := each.get("valueFrom", {}).get("secretKeyRef"):
                secret = named("Secret", source["name"])["data"][source["key"]]
                environment[each["name"]] = base64.b64decode(secret).decode()
            else:
                environment[each["name"]] = each["value"]
        mounts = {each["name"]: each["mountPath"] for each in self.main["volumeMounts"]}
        files = {
            f"{mounts[volume['name']]}/{item['path']}": named("ConfigMap", given["name"])["data"][
                item["key"]
            ]
            for volume in spec["volumes"]
            if (given := volume.get("configMap"))
            for item in given["items"]
        }
        claims = workload["spec"].get("volumeClaimTemplates", ())
        volume = component if any(mounts[c["metadata"]["name"]] == STATE for c in claims) else None
        # As on a cluster without hairpin traffic, a pod does not reach itself through its Service.
        addresses = {f"lab-{component}.lab.svc.cluster.local": _UNREACHABLE}
        for alias in spec.get("hostAliases", ()):
            addresses |= dict.fromkeys(alias["hostnames"], alias["ip"])
        self.container = network.container(
            network, f"lab-{component}", self.main["image"], environment, files, volume, addresses
        )
        self.initial = [self.container.start(c["command"]) for c in spec.get("initContainers", ())]

    def start(self):
        for process in self.initial:
            assert process.popen.wait(SLOW) == 0, process.output
        return self.container.start([*self.main["command"], *self.main.get("args", ())])

    def passes(self, probe):
        return self.container.passes(_command(self.main[f"{probe}Probe"]))

    def wait_for(self, probe):
        self.container.wait_healthy(_command(self.main[f"{probe}Probe"]))
