"""The `alarms` subcommands that work on files of rules."""

import json
from pathlib import Path

import click

from ska_elements.alarms.importers import importing, pyalarm
from ska_elements.alarms.importers.sources import FREE_PROPERTIES, Source, read_sources
from ska_elements.alarms.rules.catalogue import Catalogue
from ska_elements.alarms.rules.rule import described
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.cli.database import TangoHost, database, explained, tango_host_option
from ska_elements.cli.parameters import set_option, template_values
from ska_elements.cli.terminal import count, say
from ska_elements.parsing.names import device_name, facility_of, short_name
from ska_elements.parsing.text import FileError, printable, suggestion


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@set_option
@click.option("--json", "as_json", is_flag=True, help="Print the rules as they were understood.")
@click.option(
    "--tango-host",
    type=TangoHost(),
    envvar="TANGO_HOST",
    show_envvar=True,
    expose_value=False,
    help="The database in which to look aliases up.",
)
def check(file: Path, as_json: bool) -> None:
    """Report every mistake in a rule file. Only aliases need anything to be running."""
    found, catalogue = read_rules(file, template_values()), Catalogue()
    for name in sorted(template_values().keys() - found.names) if found.text else ():
        cause = f"--set gives {name}, which the file does not use{suggestion(name, found.names)}"
        found.mistakes.append(FileError(file, None, cause))
    catalogue.configure((), found)
    catalogue.finish()
    mistakes = catalogue.mistakes + catalogue.dangling()
    for line in (*mistakes, *(f"{note} (a note)" for note in found.notes)):
        say(line, err=True)
    if as_json:
        rules = catalogue.rules.values()
        click.echo(json.dumps([described(rule, rule.enabled) for rule in rules], indent=2))
    else:
        say(f"{file}: {count(catalogue.rules, 'rule')}, {count(mistakes, 'mistake')}")
    if mistakes:
        raise SystemExit(1)


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path), required=False)
@click.option(
    "--from", "system", type=click.Choice(["panic", "achtung", "elettra"], False), required=True
)
@click.option("--device", metavar="DEVICE", help="Read this handler instead of a file.")
@tango_host_option
def import_rules(file: Path | None, system: str, device: str | None, tango_host: str) -> None:
    """Print another system's rules as a YAML rule file.

    Each rule that is left out, or whose meaning changes, is named on standard error, and so are
    the Notify lines that stand for PANIC's receivers. The exit status is 1 if a rule is left out.
    """
    if file and not device:
        sources = read_sources(file)
    elif device and not file:
        sources = [_source(tango_host, device, system)]
    else:
        raise click.UsageError("give a file, or --device")
    try:
        found = importing.convert(sources, system)
    except ValueError as error:
        raise click.ClickException(printable(f"{file or device}: {error}")) from None
    if not (results := found.rules):
        raise click.ClickException(printable(f"{device} has no rules"))
    click.echo(found.as_yaml(), nl=False)
    for result in results:
        for note in result.notes:
            say(f"{result.tag}: {'differs' if result.rule else 'unsupported'}: {note}", err=True)
    for line in (*found.notes, *(f"Notify: {line}" for line in found.notify)):
        say(line, err=True)
    left_out = sum(result.rule is None for result in results)
    differing = sum(bool(result.rule and result.notes) for result in results)
    exact = len(results) - left_out - differing
    say(f"{exact} carried over, {differing} with a difference, {left_out} left out", err=True)
    if left_out:
        raise SystemExit(1)


def _source(address: str, device: str, system: str) -> Source:
    """Read what a device keeps in the database. It need not be running."""

    from ska_elements.runtime.proxies import device_proxy

    try:
        device = device_name(device)
    except ValueError as error:
        raise click.BadParameter(printable(str(error)), param_hint="--device") from None
    address, device = facility_of(device)[len("tango://") : -1] or address, short_name(device)
    with explained(device):
        stored = database(address)
        if system == "elettra":
            listed = stored.command_inout("DbGetDeviceAttributeList", [device, "*"])
            found = Source({}, device, stored.get_device_attribute_property(device, list(listed)))
            if found.stored:
                return found
            proxy = device_proxy(device, address)
            return Source({"alarmlist": list(proxy.SearchAlarm("*"))}, device)
        names = list(pyalarm.PROPERTIES)
        layers = (
            stored.get_class_property("PyAlarm", names),
            stored.get_device_property(device, names),
            stored.get_property("PANIC", list(FREE_PROPERTIES)),
        )
    given = ((name, list(lines)) for layer in layers for name, lines in layer.items())
    return Source({name.lower(): lines for name, lines in given if lines}, device)
