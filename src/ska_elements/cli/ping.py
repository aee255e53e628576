"""`ska-elements ping`, for the health checks of Compose and Kubernetes."""

import contextlib
import time

import click
import tango

from ska_elements.cli.database import tango_host_option
from ska_elements.cli.terminal import count, say
from ska_elements.facility.database import connected, proxy
from ska_elements.facility.description import ELEMENT_SERVER
from ska_elements.facility.registration import read_property, revision_of
from ska_elements.model import ElementError
from ska_elements.runtime.database import explain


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
    """Succeed if every device of a server answers, whatever its state."""
    server = server if "/" in server else f"{ELEMENT_SERVER}/{server}"
    if await_revision:
        _await_revision(tango_host, server, await_revision)
        return
    try:
        with connected(tango_host) as db:
            db.import_device(f"dserver/{server}")
            states, failure = _ask(db, server)
            if failure:
                # Every proxy goes through the database, which may be what has just failed.
                db.import_device(f"dserver/{server}")
    except ElementError as error:
        if not lenient:
            raise
        say(f"cannot tell: {error}")
        return
    if failure:
        raise ElementError("NoAnswer", failure)
    say(f"{server} answers, with {count(states, 'device')}: {', '.join(states)}")


def _ask(db: object, server: str) -> tuple[list[str], str]:
    states, name = [], server
    try:
        for line in proxy(db, f"dserver/{server}").command_inout("QueryDevice"):
            name = line.partition("::")[2]
            states.append(f"{name} {proxy(db, name).state()}")
    except tango.DevFailed as error:
        return states, f"{name}: {explain(error)}"
    return states, ""


def _await_revision(address: str, server: str, revision: str) -> None:
    say(f"waiting for {server} to be registered at {address} as revision {revision}")
    while True:
        with contextlib.suppress(ElementError), connected(address) as db:
            if read_property(db, revision_of(server)) == [revision]:
                return
        time.sleep(1)
