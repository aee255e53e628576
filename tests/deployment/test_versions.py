"""The versions of other people's libraries that we need."""

import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.deployment.tools import output
from tests.harness import ROOT


@pytest.mark.parametrize(
    ("module", "argument"), [("cli", "status"), ("runtime.server.main", "instance")]
)
def test_programs_refuse_an_old_sqlite_before_they_open_anything(module, argument):
    code = (
        "import sqlite3\n"
        "sqlite3.sqlite_version, sqlite3.sqlite_version_info = '3.22.0', (3, 22, 0)\n"
        f"from ska_elements.{module} import main\n"
        "main()"
    )
    said = output(sys.executable, "-c", code, argument, status=1, env={"TANGO_HOST": "127.0.0.1:1"})
    assert "has SQLite 3.22.0, and ska-elements needs 3.24.0 or later" in said
    assert "Traceback" not in said


def test_pip_will_not_install_a_pytango_whose_internals_we_have_not_seen():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (pytango,) = (each for each in map(Requirement, needs) if each.name == "pytango")
    assert list(pytango.specifier.filter(["10.1.4", "10.3.2", "11.0.0"])) == ["10.3.2"]
