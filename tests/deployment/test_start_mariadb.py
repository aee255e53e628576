import os
import signal

import pytest

from tests.harness import ROOT, Process, wait_until

pytestmark = pytest.mark.system


def test_a_failed_first_start_leaves_no_server_and_no_folder(tmp_path):
    command = [ROOT / "containers/start-mariadb", tmp_path / "data", "--skip-networking"]
    variables = {"TANGO_PASSWORD": "x", "TANGO_SHARE": str(tmp_path), "TMPDIR": str(tmp_path)}
    script = Process(command, tmp_path / "log", variables)
    wait_until(lambda: not script.alive, 120, "the script's end")
    with pytest.raises(ProcessLookupError):
        os.killpg(script.pid, signal.SIGKILL)
    assert script.popen.returncode != 0
    assert "tango-db/install/mysql: No such file" in script.output
    assert not (tmp_path / "data").exists()
