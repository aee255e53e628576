"""A real Kubernetes API server on loopback. It has no controller and no node, so no pod runs."""

import http.client
import json
import secrets
import ssl
import threading

from tests.deployment.tools import CONDA, output, tool
from tests.harness import PATIENCE, ROOT, Process, free_port, wait_until

CHART = ROOT / "charts/ska-elements"
_GROUPS = {"v1": "/api/v1"}


class Cluster:
    def __init__(self, folder):
        self._folder, self._token, self._port = folder, secrets.token_hex(16), free_port()
        self._processes = []
        self._local = threading.local()
        self._connections = []

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *failure):
        for connection in self._connections:
            connection.close()
        for process in reversed(self._processes):
            process.kill()

    def _start(self):
        folder = self._folder
        clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        key, certificate = folder / "accounts.key", folder / "apiserver.crt"
        output("openssl", "genrsa", "-out", key, "2048")
        (folder / "tokens.csv").write_text(f"{self._token},admin,1,system:masters\n")
        etcd = {
            "data-dir": folder / "etcd",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers,
            "initial-advertise-peer-urls": peers,
            "initial-cluster": f"default={peers}",
        }
        server = {
            "etcd-servers": clients,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": self._port,
            "endpoint-reconciler-type": "none",
            "cert-dir": folder,
            "token-auth-file": folder / "tokens.csv",
            "authorization-mode": "RBAC",
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "service-account-issuer": "https://localhost",
            "service-cluster-ip-range": "10.96.0.0/16",
        }
        for name, options in (("etcd", etcd), ("kube-apiserver", server)):
            command = [tool(CONDA, name), *(f"--{k}={v}" for k, v in options.items())]
            self._processes.append(Process(command, folder / f"{name}.log"))
        self._processes[-1].wait_for("Serving securely", 3 * PATIENCE)
        self._trust = ssl.create_default_context(cafile=certificate)
        wait_until(lambda: self.request("GET", "/readyz")[0] == 200, 3 * PATIENCE)
        address = f"https://127.0.0.1:{self._port}"
        trust = {"server": address, "certificate-authority": str(certificate)}
        config = {
            "clusters": [{"name": "test", "cluster": trust}],
            "users": [{"name": "test", "user": {"token": self._token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (folder / "config").touch(0o600)
        (folder / "config").write_text(json.dumps(config))

    def helm(self, *arguments, status=0):
        environment = {"HOME": str(self._folder), "KUBECONFIG": str(self._folder / "config")}
        return output(tool(CONDA, "helm"), *arguments, status=status, env=environment)

    def request(self, method, path, body=None):
        """Return the status, the text and the warnings."""
        if not hasattr(self._local, "connection"):
            connection = http.client.HTTPSConnection("127.0.0.1", self._port, context=self._trust)
            self._connections.append(connection)
            self._local.connection = connection
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        self._local.connection.request(method, path, body and json.dumps(body), headers)
        reply = self._local.connection.getresponse()
        return reply.status, reply.read().decode(), reply.headers.get_all("Warning") or []

    def add_namespace(self, name):
        """Make one that warns of any pod which the `restricted` standard would refuse."""
        labels = {f"pod-security.kubernetes.io/{way}": "restricted" for way in ("warn", "enforce")}
        body = {"metadata": {"name": name, "labels": labels}}
        assert self.request("POST", "/api/v1/namespaces", body)[0] == 201

    def objections(self, namespace, manifest):
        """Have the server check an object strictly, and return its errors and warnings."""
        path = _path(manifest["apiVersion"], manifest["kind"], namespace)
        query = "?dryRun=All&fieldValidation=Strict"
        status, text, warnings = self.request("POST", path + query, manifest)
        return warnings + ([] if status == 201 else [text])

    def listed(self, namespace, version, kind):
        items = json.loads(self.request("GET", _path(version, kind, namespace))[1])["items"]
        return {item["metadata"]["name"]: item for item in items}


def _path(version, kind, namespace):
    plural = kind.lower().replace("policy", "policie") + "s"
    return f"{_GROUPS.get(version, f'/apis/{version}')}/namespaces/{namespace}/{plural}"
