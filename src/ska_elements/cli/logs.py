"""`ska-elements logs`."""

import contextlib
import json
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import click
import tango

from ska_elements.cli.database import database, explained, tango_host_option
from ska_elements.cli.parameters import parsed
from ska_elements.cli.terminal import say
from ska_elements.logs.files import COUNT
from ska_elements.logs.recent import MAX_PAGE, from_json
from ska_elements.logs.record import parse_level
from ska_elements.parsing.names import device_name, facility_of
from ska_elements.parsing.times import parse_instant
from ska_elements.runtime import directory
from ska_elements.runtime.database import explain
from ska_elements.runtime.proxies import device_proxy

_FOLLOW_PERIOD = 0.25
_TIMEOUT_MS = 15_000


@click.command()
@click.argument("source", nargs=-1)
@click.option("-f", "--follow", is_flag=True, help="Go on printing new records until Ctrl-C.")
@click.option("-l", "--level", callback=parsed(parse_level), help="This level and graver ones.")
@click.option("-g", "--grep", "text", help="Only messages that hold this text, in any case.")
@click.option(
    "--since", callback=parsed(parse_instant), help="An age such as 10min, or a UTC time."
)
@click.option("--until", callback=parsed(parse_instant), help="Written like --since.")
@click.option("-n", "--lines", type=click.IntRange(0), default=100, help="How many.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object on each line.")
@click.option("--logger", callback=parsed(device_name), help="The Logger, if there are several.")
@click.option(
    "--download",
    metavar="DEVICE",
    callback=parsed(device_name),
    help="Print this device's log files instead, oldest first.",
)
@tango_host_option
def logs(
    follow: bool,
    lines: int,
    as_json: bool,
    logger: str | None,
    download: str | None,
    tango_host: str,
    **filters: Any,
) -> None:
    """Print a Logger's records, of all devices or of those that match SOURCE."""
    if download:
        if follow or as_json or any(value not in (None, ()) for value in filters.values()):
            raise click.UsageError("--download prints whole files; filter them with grep")
        return _download(_address(download, tango_host))
    filters["source"] = tuple(map(_source, filters["source"]))
    address = _address(logger or _only_logger(tango_host), tango_host)
    with explained(address):
        proxy = device_proxy(address)
        proxy.set_timeout_millis(_TIMEOUT_MS)
        if "GetLogs" not in proxy.get_command_list():
            raise click.ClickException(f"{address} is not a Logger of ska-elements")
        query = filters | {"limit": min(max(1, lines), MAX_PAGE)}
        pages = [answer := _ask(proxy, query)]
        while pages[-1]["more"] and (rest := lines - sum(len(p["records"]) for p in pages)) > 0:
            older = {"before": pages[-1]["records"][0]["id"], "limit": min(rest, MAX_PAGE)}
            pages.append(_ask(proxy, query | older))
    for page in reversed(pages) if lines else ():
        for record in page["records"]:
            _print(record, as_json)
    if failure := pages[-1].get("failure"):
        if not follow:
            raise click.ClickException(f"{address}: {failure}")
        say(f"({failure})", err=True)
    elif begins := pages[-1].get("begins"):
        first = datetime.fromtimestamp(begins, UTC)
        say(f"(the Logger's records begin only at {first:%Y-%m-%dT%H:%M:%SZ})", err=True)
    if follow:
        with contextlib.suppress(KeyboardInterrupt):
            for record in _follow(proxy, address, filters, answer["last"]):
                _print(record, as_json)
    elif pages[-1]["more"] and lines:
        say("(there are older records; raise --lines)", err=True)
    return None


def _source(text: str) -> str:
    with contextlib.suppress(ValueError):  # It is a pattern, or a name that is not Tango's.
        return device_name(text)
    return text


def _address(name: str, tango_host: str) -> str:
    return name if facility_of(name) else f"tango://{tango_host}/{name}"


def _only_logger(facility: str) -> str:
    with explained(facility):
        found = directory.devices_by_kind(["Logger"], database(facility))["Logger"]
    if not found:
        advice = "add a device of class Logger, or read one device's files with --download"
        raise click.ClickException(f"{facility} has no Logger; {advice}")
    if len(found) > 1:
        raise click.ClickException(f"choose one of {', '.join(found)} with --logger")
    return found[0]


def _ask(proxy: Any, query: dict[str, Any]) -> Any:
    return json.loads(proxy.command_inout("GetLogs", json.dumps(query)))


def _follow(proxy: Any, address: str, filters: dict[str, Any], last: int) -> Iterator[Any]:
    is_lost = False
    while True:
        try:
            answer = _ask(proxy, filters | {"after": last})
        except tango.DevFailed as error:
            if not is_lost:
                say(f"({address}: {explain(error)}; waiting for it)", err=True)
            is_lost = True
            time.sleep(1)
            continue
        if is_lost:
            say(f"({address} is back)", err=True)
        if answer["missed"]:
            say(f"({answer['missed']} records were overwritten before they were read)", err=True)
        is_lost, last = False, answer["last"]
        yield from answer["records"]
        if not answer["more"]:
            time.sleep(_FOLLOW_PERIOD)


def _print(given: Any, as_json: bool) -> None:
    if as_json:
        line = json.dumps(given, ensure_ascii=False)
        click.echo(line if line.isprintable() else json.dumps(given))
        return
    record = from_json(given)
    first, *rest = record.message.split("\n")
    say(f"{record.timestamp} {record.level.name:<7} {record.source}: {first}")
    for line in rest:  # Indented, so that a message cannot pass for a record.
        say(f"    {line}")


def _download(address: str) -> None:
    with explained(address):
        proxy = device_proxy(address)
        # Newest first, so that a rotation meanwhile repeats a file instead of skipping one.
        files = [bytes(proxy.command_inout("GetLogFile", age)) for age in range(COUNT)]
    for content in reversed(dict.fromkeys(files)):
        for line in content.splitlines():
            say(line.decode(errors="backslashreplace").replace("\ufeff", "", 1))
