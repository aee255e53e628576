"""`ska-elements demo`."""

import contextlib
import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import click

from ska_elements.cli.check import load
from ska_elements.cli.up import FOLDER, port_option, run
from ska_elements.facility.launch import Place

DEMO = Path(__file__).parent.parent / "facility" / "demo"


@click.command()
@port_option
@click.option(
    "--state-dir",
    type=FOLDER,
    show_default="a temporary one",
    help="The folder for the database, the logs and the devices' files.",
)
def demo(port: int, state_dir: Path | None) -> None:
    """Run an example element on simulators, until Ctrl-C."""
    facility = load(DEMO / "facility.yaml", warnings=False)
    tango_host = f"127.0.0.1:{port}"
    with contextlib.ExitStack() as stack:
        if not state_dir:
            temporary = tempfile.TemporaryDirectory(prefix="ska-elements-demo-")
            state_dir = Path(stack.enter_context(temporary))
        run(facility, Place(state_dir, tango_host, is_embedded=True), _advice(tango_host))


def _advice(tango_host: str) -> list[str]:
    lines = ["Try these in another terminal:", "", f"  export TANGO_HOST={tango_host}"]
    scripts = os.path.dirname(sys.executable)
    if os.path.dirname(shutil.which("python") or "") != scripts:
        lines.append(f'  export PATH={shlex.quote(scripts)}:"$PATH"')
    lines += [f"  {line}".rstrip() for line in (DEMO / "try.sh").read_text().splitlines()]
    return [*lines, "", f"The element is described in {DEMO / 'facility.yaml'}", ""]
