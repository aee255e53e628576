"""How client commands find a facility's database, and report Tango's failures."""

import contextlib
from collections.abc import Iterator
from typing import Any

import click

from ska_elements.cli.parameters import Address
from ska_elements.parsing.text import printable

tango_host_option = click.option(
    "--tango-host",
    type=Address(),
    envvar="TANGO_HOST",
    show_envvar=True,
    default="127.0.0.1:10000",
    help="The facility's database.",
)


@contextlib.contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a DevFailed into one line."""
    # Tango is slow to load, and the commands that work on files do without it.
    import tango

    from ska_elements.runtime.database import explain

    try:
        yield
    except tango.DevFailed as error:
        raise click.ClickException(printable(f"{subject}: {explain(error)}")) from None


def database(address: tuple[str, int]) -> Any:
    from ska_elements.runtime.database import open_database

    with explained("{}:{}".format(*address)):
        return open_database(*address)
