"""`ska-elements up`."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

import click
from click.core import ParameterSource

from ska_elements.cli.check import file_argument, load
from ska_elements.cli.database import TangoHost
from ska_elements.cli.parameters import Duration
from ska_elements.cli.status import print_reports
from ska_elements.cli.terminal import say
from ska_elements.facility.description import Facility
from ska_elements.facility.hangs import HUNG_AFTER
from ska_elements.facility.launch import Place, run_facility
from ska_elements.facility.paths import default_state
from ska_elements.facility.survey import Report

port_option = click.option(
    "--port", type=click.IntRange(1, 65535), default=10000, help="The embedded database's port."
)
host_option = click.option(
    "--host",
    metavar="ADDRESS",
    show_default="127.0.0.1",
    help="This machine's address for the database and the servers to listen on.",
)
FOLDER = click.Path(file_okay=False, resolve_path=True, path_type=Path)


@click.command()
@file_argument
@port_option
@click.option("--tango-host", type=TangoHost(), help="Use this running database instead.")
@host_option
@click.option(
    "--state-dir",
    type=FOLDER,
    show_default="FILE, ending in .state",
    help="The folder for the database, the logs and the devices' files.",
)
@click.option(
    "--hung-after",
    type=Duration(1, 1e9),
    default=HUNG_AFTER,
    metavar="SECONDS",
    help="How long a server may be stuck or silent before it is restarted.",
)
def up(
    file: Path,
    port: int,
    tango_host: str | None,
    host: str | None,
    state_dir: Path | None,
    hung_after: float,
) -> None:
    """Register a facility and keep its servers running, until Ctrl-C."""
    port_source = click.get_current_context().get_parameter_source("port")
    if tango_host and port_source is not ParameterSource.DEFAULT:
        raise click.UsageError("--port is for the embedded database; leave it or --tango-host out")
    if host == "0.0.0.0" or ":" in (host or ""):
        raise click.UsageError("--host takes the one name or IPv4 address that clients will use")
    facility = load(file, tango_host)
    database = tango_host or f"{host or '127.0.0.1'}:{port}"
    state = state_dir or default_state(file, facility)
    run(
        facility,
        Place(state, database, is_embedded=not tango_host, listen=host, hung_after=hung_after),
    )


def run(facility: Facility, place: Place, advice: Sequence[str] = ()) -> None:
    """Run a facility with its progress shown, and print the advice once it has started."""

    def started(reports: list[Report], missing: list[str]) -> None:
        outcome = f"Started without {', '.join(missing)}" if missing else "Ready"
        with contextlib.suppress(OSError):
            say()
            print_reports(reports)
            for line in ("", *advice):
                say(line)
            say(f"{outcome}. TANGO_HOST={place.tango_host}  Ctrl-C stops everything.")

    _progress(f"starting {facility.name}, with its state in {place.state}")
    run_facility(facility, place, _progress, started)
    _progress("stopped")


def _progress(line: str) -> None:
    # A closed pipe or a full disk is no reason to stop an element.
    with contextlib.suppress(OSError):
        say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}")
