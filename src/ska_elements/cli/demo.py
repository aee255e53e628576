"""`ska-elements demo`."""

import contextlib
import os
import shlex
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click

from ska_elements.cli import console
from ska_elements.cli.check import load
from ska_elements.cli.up import FOLDER, port_option, run
from ska_elements.facility.launch import Place
from ska_elements.facility.supervisor import Server

DEMO = Path(__file__).parent.parent / "facility" / "demo"


@click.command()
@port_option
@click.option(
    "--console-port",
    type=click.IntRange(1, 65535),
    show_default=f"{console.PORT}, or a free one if that is taken or --port is given",
    help="The console's port.",
)
@click.option(
    "--state-dir",
    type=FOLDER,
    show_default="a temporary one",
    help="The folder for the database, the logs and the devices' files.",
)
def demo(port: int, console_port: int | None, state_dir: Path | None) -> None:
    """Run an example element on simulators, until Ctrl-C."""
    if console_port == port:
        raise click.UsageError("--console-port must differ from --port, which is the database's")
    facility = load(DEMO / "facility.yaml", warnings=False)
    tango_host = f"127.0.0.1:{port}"
    with contextlib.ExitStack() as stack:
        if not state_dir:
            temporary = tempfile.TemporaryDirectory(prefix="ska-elements-demo-")
            state_dir = Path(stack.enter_context(temporary))
        place, advice = Place(state_dir, tango_host, is_embedded=True), _advice(tango_host)
        if console.is_installed():
            # Only the demo on the usual port asks for the console's, so that two never compete.
            wanted = console_port or (console.PORT if port == 10000 else 0)
            web_port = stack.enter_context(_reserved_port(wanted, or_any=not console_port))
            place = replace(place, companions=(_console(place, web_port),))
            advice += [f"The console is at http://127.0.0.1:{web_port}/", ""]
        else:
            advice += [f"For a console in the browser, {console.HOW_TO_INSTALL}", ""]
        run(facility, place, advice)


@contextlib.contextmanager
def _reserved_port(wanted: int, or_any: bool) -> Iterator[int]:
    """Find a free port, and keep the kernel from handing it out until its server listens on it."""
    with socket.socket() as claim:
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            claim.bind(("127.0.0.1", wanted))
        except OSError as error:
            if not or_any:
                raise click.ClickException(f"--console-port {wanted}: {error.strerror}") from None
            claim.bind(("127.0.0.1", 0))
        yield claim.getsockname()[1]


def _console(place: Place, port: int) -> Server:
    command = [sys.executable, "-Pum", "ska_elements", "console", "--port", str(port)]
    environment = {**os.environ, "TANGO_HOST": place.tango_host}
    return Server("console", command, environment, place.state / "logs/console.log", b" is at http")


def _advice(tango_host: str) -> list[str]:
    lines = ["Try these in another terminal:", "", f"  export TANGO_HOST={tango_host}"]
    scripts = os.path.dirname(sys.executable)
    if os.path.dirname(shutil.which("python") or "") != scripts:
        lines.append(f'  export PATH={shlex.quote(scripts)}:"$PATH"')
    lines += [f"  {line}".rstrip() for line in (DEMO / "try.sh").read_text().splitlines()]
    return [*lines, "", f"The element is described in {DEMO / 'facility.yaml'}", ""]
