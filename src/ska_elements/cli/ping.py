"""`ska-elements ping`, for the health checks of Compose and Kubernetes."""

import contextlib
import time

import click

from ska_elements.cli.database import tango_host_option
from ska_elements.cli.terminal import count, say
from ska_elements.facility.answers import states_of
from ska_elements.facility.database import connected
from ska_elements.facility.description import ELEMENT_SERVER
from ska_elements.facility.registration import read_property, revision_of
from ska_elements.model import ElementError


@click.command()
@click.argument("server")
@tango_host_option
@click.option(
    "--lenient",
    is_flag=True,
    help="Succeed if the database cannot say where the server is, which a restart does not cure.",
)
@click.option(
    "--await-revision",
    metavar="TEXT",
    help="Ask no device; wait until the server is registered with this revision.",
)
def ping(server: str, tango_host: str, lenient: bool, await_revision: str | None) -> None:
    """Succeed if every device of a server answers, whatever its state, and nothing is stuck."""
    server = server if "/" in server else f"{ELEMENT_SERVER}/{server}"
    if await_revision:
        _await_revision(tango_host, server, await_revision)
        return
    try:
        with connected(tango_host) as db:
            db.import_device(f"dserver/{server}")
            try:
                states, failure = states_of(db, server), None
            except ElementError as error:
                failure = error
                # Every proxy goes through the database, which may be what has just failed.
                db.import_device(f"dserver/{server}")
    except ElementError as error:
        if not lenient:
            raise
        say(f"cannot tell: {error}")
        return
    if failure:
        raise failure
    say(f"{server} answers, with {count(states, 'device')}: {', '.join(states)}")


def _await_revision(address: str, server: str, revision: str) -> None:
    say(f"waiting for {server} to be registered at {address} as revision {revision}")
    while True:
        with contextlib.suppress(ElementError), connected(address) as db:
            if read_property(db, revision_of(server)) == [revision]:
                return
        time.sleep(1)
