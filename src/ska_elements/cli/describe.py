"""`ska-elements describe`."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import click
import tango

from ska_elements.cli.database import tango_host_option
from ska_elements.cli.terminal import say
from ska_elements.facility.database import connected
from ska_elements.facility.interface import Interface, of_class, of_device
from ska_elements.model import ElementError
from ska_elements.parsing import names
from ska_elements.runtime.database import explain
from ska_elements.runtime.server.classes import load_class

# An underscore between letters has no meaning, and names are full of them.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])")


@click.command()
@click.argument("name", metavar="CLASS|DEVICE")
@tango_host_option
def describe(name: str, tango_host: str) -> None:
    """Print the interface of a class or a running device as Markdown."""
    try:
        interface = _live(name, tango_host) if "/" in name else of_class(load_class(name))
    except LookupError as error:
        try:
            device = names.device_name(name)
        except ValueError:
            raise ElementError("NoClass", str(error)) from None
        interface = _live(device, tango_host)
    for line in markdown(interface):
        say(line)


def _live(name: str, address: str) -> Interface:
    try:
        name = names.device_name(name)
    except ValueError as error:
        raise ElementError("BadName", str(error)) from None
    address = names.tango_host(names.facility_of(name) or address)
    with contextlib.nullcontext() if name.endswith("#dbase=no") else connected(address) as db:
        name = names.short_name(name) if db else name
        try:
            return of_device(db, name)
        except tango.DevFailed as error:
            raise ElementError("NoDevice", f"{name}: {explain(error)}") from None


def markdown(interface: Interface) -> Iterator[str]:
    """Write the document. What an instrument or a user wrote stays text."""
    yield f"# {_escaped(interface.title)}"
    for paragraph in filter(None, interface.about):
        yield from ("", _escaped(paragraph))
    yield from _table("Attributes", interface.attributes)
    yield from _table("Commands", interface.commands)
    yield from _table("Properties", interface.properties)


def _table(title: str, rows: Sequence[tuple[str, ...]]) -> Iterator[str]:
    yield from ("", f"## {title}", "")
    if not rows:
        yield "None."
        return
    heads: tuple[str, ...] = getattr(rows[0], "_fields", ())
    used = [at for at in range(len(heads)) if any(row[at] for row in rows)]
    yield f"| {' | '.join(heads[at].capitalize() for at in used)} |"
    yield "|---" * len(used) + "|"
    for row in rows:
        yield f"| {' | '.join(_escaped(row[at]) for at in used)} |"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
