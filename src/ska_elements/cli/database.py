"""How client commands find a facility's database, and report Tango's failures."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from ska_elements.parsing import names
from ska_elements.parsing.text import printable


class TangoHost(click.ParamType):  # type: ignore[type-arg]  # click 8.2's is not generic
    """A database's `HOST:PORT`, or several with commas. The command looks aliases up there."""

    name = "HOST:PORT[,HOST:PORT]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            tango_host = names.tango_host(value)
        except ValueError as error:
            self.fail(printable(str(error)), param, ctx)
        if ctx:
            ctx.find_root().with_resource(names.aliases_from(partial(_look_up, tango_host)))
        return tango_host


def _look_up(tango_host: str, kind: names.AliasKind, alias: str, other: str) -> str | None:
    from ska_elements.runtime.aliases import look_up_alias

    return look_up_alias(kind, alias, other or tango_host)


tango_host_option = click.option(
    "--tango-host",
    type=TangoHost(),
    envvar="TANGO_HOST",
    show_envvar=True,
    default="127.0.0.1:10000",
    is_eager=True,  # Other options may hold aliases.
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


def database(tango_host: str) -> Any:
    from ska_elements.runtime.database import open_database

    with explained(tango_host):
        return open_database(tango_host)
