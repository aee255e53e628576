"""The real OpenSearch of `make test-heavy`, on loopback."""

import contextlib
import http.client
import json
import shutil
import tempfile
from pathlib import Path

from tests.harness import PATIENCE, ROOT, Process, free_port, wait_until

_INSTALLED = (ROOT / ".tools/opensearch").resolve()
_HOME = _INSTALLED / "libexec/opensearch"


@contextlib.contextmanager
def opensearch(port, log):
    """Run a single node, and give a function that makes a request of it. For root."""
    assert _HOME.exists(), "OpenSearch is missing; run .ci/install-opensearch"

    def ask(method, path, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        with contextlib.closing(connection):
            text = body and json.dumps(body)
            connection.request(method, path, text, {"Content-Type": "application/json"})
            return json.load(connection.getresponse())

    def is_up():
        assert process.alive, process.output
        with contextlib.suppress(OSError):
            return ask("GET", "/_cluster/health").get("status") == "green"
        return False

    # It will not run as root, and no other user can enter pytest's folders.
    with tempfile.TemporaryDirectory(prefix="opensearch-") as name:
        folder = Path(name)
        shutil.copytree(_HOME / "config", folder / "config")
        (folder / "config/jvm.options").write_text("-Xms512m\n-Xmx512m\n-XX:TieredStopAtLevel=1\n")
        with (folder / "config/jvm.options").open("a") as options:
            shipped = (_HOME / "config/jvm.options").read_text().splitlines()
            options.writelines(f"{x}\n" for x in shipped if "logs/" not in x and "-Xm" not in x)
        for path in (folder, *folder.rglob("*")):
            shutil.chown(path, "nobody")
        (_HOME / "plugins").mkdir(exist_ok=True)
        settings = {
            "discovery.type": "single-node",
            "network.host": "127.0.0.1",
            "http.port": port,
            "transport.port": free_port(),
            "path.data": folder / "data",
            "path.logs": folder / "logs",
            "cluster.routing.allocation.disk.threshold_enabled": "false",
        }
        user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        command = [*user, _HOME / "bin/opensearch", *(f"-E{k}={v}" for k, v in settings.items())]
        environment = {
            "OPENSEARCH_JAVA_HOME": str(_INSTALLED / "lib/jvm"),
            "OPENSEARCH_PATH_CONF": str(folder / "config"),
            "OPENSEARCH_TMPDIR": name,
            "TMPDIR": name,
        }
        process = Process(command, log, environment)
        try:
            wait_until(is_up, 400, "OpenSearch's start")
            yield ask
        finally:
            process.kill()
