"""The programs that .ci/install-system-tools provides."""

import subprocess

from tests.harness import ROOT

CONDA = ROOT / ".tools/conda/bin"
PROMETHEUS = ROOT / ".tools/debian/usr/bin"
TANGO = ROOT / ".tools/debian/usr/lib/tango"
TANGO_SHARE = ROOT / ".tools/debian/usr/share"
TANGOGQL = ROOT / ".venv-tangogql/bin"
DEMO = ROOT / "src/ska_elements/facility/demo/facility.yaml"


def tool(folder, name):
    assert (folder / name).exists(), f"no {folder / name}; run .ci/install-system-tools and make"
    return folder / name


def output(*command, status=0, **options):
    """Run a program to its end, and return what it printed; on a failure, its errors too."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == status, f"{command}: {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout + (done.stderr if status else "")
