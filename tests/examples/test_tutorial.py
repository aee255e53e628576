"""Does what docs/tutorials/first-element.md says, with free ports in place of its own."""

import os
import re
import signal
import sys

from tests.facility.launched import Launched
from tests.harness import BIN, PATIENCE, ROOT, free_port, wait_until

BLOCK = re.compile(r"(.*?)^```(\w+)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def test_the_tutorial_gives_the_output_that_it_shows(tmp_path):
    with Launched(tmp_path / "site") as site:
        ports = {"7147": str(free_port()), "10000": str(site.port)}
        text = re.sub(
            "7147|10000",
            lambda m: ports[m[0]],
            (ROOT / "docs/tutorials/first-element.md").read_text(),
        )
        options = {"env": {"PATH": f"{BIN}:{os.defpath}"}, "cwd": tmp_path}
        up, script, outputs = None, "", 0

        def prints(expected):
            client = site.run([sys.executable, "-c", script], **options)
            client.popen.wait(PATIENCE)
            return client.output == expected

        for prose, language, body in BLOCK.findall(text):
            if saving := re.search(r"Save this as `(.+)`:\s*$", prose):
                (tmp_path / saving[1]).write_text(body)
            elif adding := re.search(r"Add this to the end of `(.+)`:\s*$", prose):
                file = tmp_path / adding[1]
                file.write_text(file.read_text() + body)
            elif editing := re.search(r"In `(.+)`, replace the line `(.+)` with these:\s*$", prose):
                file = tmp_path / editing[1]
                file.write_text(file.read_text().replace(editing[2], body.strip()))
            elif language == "sh":
                if "Stop `up`" in prose:
                    assert up.stop(signal.SIGINT) == 0
                lasting = body.replace("ska-elements", "exec ska-elements")
                up = site.run(["/bin/sh", "-ec", lasting], **options)
                up.wait_for("Ready." if " up " in body else "listening")
            elif language == "python":
                script = body
            else:
                assert language == "text"
                wait_until(lambda body=body: prints(body), what=body)
                outputs += 1
        assert outputs == text.count("```text") > 0
