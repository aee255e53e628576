import os
import signal
import subprocess
import sys

import pytest

from tests.forkserver import Forked, ForkServer
from tests.harness import PATIENCE, Process, child_environment

SCRIPT = """
import os, signal, sys
print(os.environ["TANGO_HOST"], sys.argv[1], os.getsid(0) == os.getpid(), end=" ")
print("ska_elements" in sys.modules)
signal.pause() if sys.argv[1] == "stay" else sys.exit(3)
"""


def test_a_forked_program_behaves_as_a_started_one(tmp_path, request):
    server = ForkServer(child_environment())
    request.addfinalizer(server.close)
    (script := tmp_path / "script.py").write_text(SCRIPT)

    def start(word):
        process = Process([script, word], tmp_path / word, {"TANGO_HOST": "here"}, server)
        request.addfinalizer(process.kill)
        assert isinstance(process.popen, Forked)
        process.wait_for(f"here {word} True False")
        return process

    assert start("end").popen.wait(PATIENCE) == 3
    staying = start("stay")
    with pytest.raises(subprocess.TimeoutExpired):
        staying.popen.wait(0)
    assert staying.stop() == -signal.SIGTERM

    read_at_start = child_environment({"LD_PRELOAD": "any.so"})
    assert server.start([sys.executable, "-m", "this"], read_at_start, os.devnull) is None
