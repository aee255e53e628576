"""Real containers of the images that .ci/build-images makes, confined as the chart confines them.

runc gives each its own processes, the image's user, no capabilities and a read-only root. It may
write to /tmp and to its volume.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.deployment.containers import STATE, USER, Container, Network
from tests.deployment.tools import output
from tests.harness import ROOT, Process

STORE = ROOT / ".tools/images"
_BUILDAH = (
    *("buildah", "--root", STORE / "storage", "--runroot", STORE / "run"),
    *("--storage-driver", "overlay"),
)


class Image:
    def __init__(self, name, stack):
        """Mount an image, until the stack is closed."""
        assert STORE.exists(), f"no {STORE}; run .ci/build-images"
        name = name.partition(":")[0]
        described = json.loads(output(*_BUILDAH, "inspect", "--type=image", name))
        self.config = described["OCIv1"]["config"]
        working = output(*_BUILDAH, "from", "--pull-never", name).strip()
        stack.callback(output, *_BUILDAH, "rm", working)
        self.root = os.path.realpath(output(*_BUILDAH, "mount", working).strip())


class _Running(Process):
    """`runc run`. Killing runc would leave its container running."""

    def __init__(self, runc, bundle, log):
        self._runc, self.name = runc, bundle.name
        super().__init__([*runc, "run", "--bundle", bundle, self.name], log)

    def send(self, number):
        output(*self._runc, "kill", self.name, int(number))

    def kill(self):
        subprocess.run([*self._runc, "delete", "--force", self.name], capture_output=True)
        super().kill()


class RuncContainer(Container):
    def _prepare(self, image, environment, root, state):
        image, host = self._network.image(image), self._network.hosts[self._name]
        self._runc = ["runc", "--root", str(self._network.folder / "runc")]
        self._root = root
        own = dict(each.split("=", 1) for each in image.config["Env"])
        uid, gid = map(int, image.config["User"].split(":"))
        assert uid == USER
        mounts = [
            {"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
            {"destination": "/dev/shm", "type": "tmpfs", "source": "shm"},
            _bound(root / "tmp", "/tmp", "rw"),
            _bound(root / "hosts", "/etc/hosts", "ro"),
            _bound(root / "run", "/run", "ro"),
            *([_bound(state, STATE, "rw")] if state else []),
        ]
        namespaces = [{"type": kind} for kind in ("pid", "ipc", "mount")] + [
            {"type": kind, "path": f"/proc/{host.pid}/ns/{file}"}
            for kind, file in (("network", "net"), ("uts", "uts"))
        ]
        self._spec = {
            "ociVersion": "1.0.2",
            "root": {"path": image.root, "readonly": True},
            "process": {
                "user": {"uid": uid, "gid": gid},
                "env": [f"{name}={value}" for name, value in (own | environment).items()],
                "cwd": image.config.get("WorkingDir") or "/",
                "capabilities": {},
                "noNewPrivileges": True,
            },
            "mounts": mounts,
            "linux": {"namespaces": namespaces},
        }

    def _launch(self, command, log):
        bundle = Path(tempfile.mkdtemp(prefix=f"{os.getpid()}-{self._name}-", dir=self._root))
        self._spec["process"]["args"] = list(command)
        (bundle / "config.json").write_text(json.dumps(self._spec))
        return _Running(self._runc, bundle, log)

    def _wrapped(self, command):
        return [*self._runc, "exec", self.process.name, *command]


def _bound(source, destination, mode):
    options = ["bind", mode]
    return {"destination": destination, "type": "bind", "source": str(source), "options": options}


class RuncNetwork(Network):
    container = RuncContainer

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._images = {}

    def image(self, name):
        if name not in self._images:
            self._images[name] = Image(name, self._stack)
        return self._images[name]


on_each_engine = pytest.mark.parametrize(
    "engine",
    [
        pytest.param(Network, id="processes"),
        pytest.param(RuncNetwork, id="runc", marks=pytest.mark.heavy),
    ],
)
