"""How the `alarms` subcommands reach a handler."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import click

from ska_elements.cli.database import database, explained, tango_host_option
from ska_elements.parsing.names import device_name
from ska_elements.parsing.text import printable


@contextlib.contextmanager
def connected(facility: str, name: str | None) -> Iterator[Any]:
    """Give a proxy for the named handler, or for the facility's only one."""
    from ska_elements.runtime.directory import devices_by_kind
    from ska_elements.runtime.proxies import device_proxy

    if name is None:
        with explained(facility):
            found = devices_by_kind(["AlarmHandler"], database(facility))["AlarmHandler"]
        if len(found) != 1:
            choices = f"; choose from {', '.join(found)} with --handler" if found else ""
            raise click.ClickException(f"{facility} has {len(found)} alarm handlers{choices}")
        name = found[0]
    try:
        name = device_name(name)
    except ValueError as error:
        raise click.BadParameter(printable(str(error)), param_hint="--handler") from None
    with explained(name):
        proxy = device_proxy(name, facility)
        proxy.set_timeout_millis(30_000)
        proxy.ping()
        if "GetJournal" not in proxy.get_command_list():
            raise click.ClickException(f"{name} is not an AlarmHandler of ska-elements")
        yield proxy


def addressed(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that choose a handler. The command gets `connect`, a context manager."""

    @click.option("--handler", metavar="DEVICE", help="Needed if the facility has several.")
    @tango_host_option
    @functools.wraps(command)
    def wrapper(handler: str | None, tango_host: str, **options: Any) -> None:
        command(connect=lambda: connected(tango_host, handler), **options)

    return wrapper
