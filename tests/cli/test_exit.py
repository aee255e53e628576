import subprocess
import sys

import pytest

from tests.harness import PATIENCE
from tests.runtime.rigs import start_rigs

AMID_CALLS = """
import threading, tango
from ska_elements.cli import main
from ska_elements.runtime.worker import start_thread

def call():
    proxy = tango.DeviceProxy("test/one/1")
    while True:
        proxy.read_attribute("level")
        calling.set()

calling = threading.Event()
for _ in range(4):
    start_thread("caller", call)
calling.wait()
main()
"""


@pytest.mark.parametrize(
    ("word", "status", "said"), [("--help", 0, "Start with"), ("nonsense", 2, "No such command")]
)
def test_a_command_ends_with_its_own_status_while_threads_call_tango(site, word, status, said):
    start_rigs(site)
    command = site.run([sys.executable, "-c", AMID_CALLS, word])
    assert command.popen.wait(PATIENCE) == status
    assert said in command.output


def test_output_that_cannot_be_written_is_no_success():
    code = "import tango, ska_elements.cli as c; c.main.command('say')(lambda: print(1)); c.main()"
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-E", "-c", code, "say"]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, timeout=PATIENCE)
    assert ended.returncode != 0
    assert b"No space left" in ended.stderr
