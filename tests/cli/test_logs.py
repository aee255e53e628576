import json
import re
import signal
import subprocess

from ska_elements.logs.consumer import Envelope, to_fields
from ska_elements.logs.record import LoggingLevel, Record, Target
from ska_elements.runtime.text import escaped
from tests.devices.log_site import LOGGER, hears, start_logger, start_talkers
from tests.harness import BIN

COMMAND = [BIN / "ska-elements", "logs"]
ELEMENT = frozenset([Target.ELEMENT])


def run(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True)


def test_logs_filters_follows_through_a_restart_and_downloads(site):
    assert "has no Logger" in run().stderr
    process, logger = start_logger(site)
    _, one, two = start_talkers(site, "test/talk/1", "test/talk/2")
    one.Say(["INFO", "calm"])
    one.Say(["ERROR", "old trouble", "Trouble\n2026 ERROR forged \x1b[2J"])
    two.Say(["ERROR", "other trouble"])
    hears(logger, "other trouble")

    shown = run("*/1", "--level", "warn", "--grep", "TROUBLE", "--since", "1h", "-n", "1")
    stamp = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z"
    lines = r" ERROR   test/talk/1: Trouble\n    2026 ERROR forged \\x1b\[2J\n"
    assert re.fullmatch(stamp + lines, shown.stdout)
    assert "older records" in shown.stderr
    assert "Invalid value for '--since': \"soon\" is not" in run("--since", "soon").stderr
    assert "is not a Logger" in run("--logger", "test/talk/1").stderr
    files = run("--download", "test/talk/1").stdout.splitlines()
    assert [line[:7] for line in files] == ["<134>1 ", "<131>1 ", "<131>1 "]

    follower = site.run([*COMMAND, "--follow", "--json", "test/talk/2"])
    follower.wait_for("other trouble")
    process.kill()
    follower.wait_for("waiting for it")
    one.Say(["INFO", "unwanted"])
    two.Say(["INFO", "after the restart"])
    site.start("logger")
    follower.wait_for("after the restart")
    assert follower.stop(signal.SIGINT) == 0
    printed = [json.loads(line) for line in follower.output.splitlines() if line[0] == "{"]
    assert [record["message"] for record in printed] == ["other trouble", "after the restart"]
    assert f"{LOGGER} is back" in follower.output

    typed = "Łukasz, 5 Ω in C:\\u0141"
    sent = to_fields(Record(1.7e9, LoggingLevel.INFO, "a/b/c", typed), Envelope("0", 0, ELEMENT))
    plain = ["1700000000000", "INFO", "a/b/c", "Ω".encode().decode("latin-1"), "", ""]
    site.proxy(LOGGER).Log([*map(escaped, sent), *plain * 150])
    shown = run("--since", "2023-01-01", "-n", "50000")
    printed = shown.stdout
    assert "records begin only at" in shown.stderr
    assert not run("--since", "0s").stderr
    assert printed.index("test/talk/1: calm") < printed.index("after the restart")
    assert (printed.count(f": {typed}\n"), printed.count(": Ω\n")) == (1, 150)
    assert '"Ω"' in run("--json", "a/b/c").stdout
