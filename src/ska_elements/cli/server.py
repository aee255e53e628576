"""`ska-elements server`."""

import time
from collections.abc import Callable
from typing import Any

import click

from ska_elements.cli.database import tango_host_option
from ska_elements.cli.parameters import Duration
from ska_elements.cli.terminal import say
from ska_elements.facility.control import running_ups
from ska_elements.facility.database import connected
from ska_elements.facility.description import ELEMENT_SERVER
from ska_elements.facility.in_use import disturbed, set_off
from ska_elements.facility.runners import Runner, runners
from ska_elements.model import ElementError
from ska_elements.parsing.text import suggestion

force_option = click.option(
    "--force", is_flag=True, help="Go ahead though it disturbs an observation or other devices."
)
wait_option = click.option(
    "--wait",
    type=Duration(1, 86400),
    default=120,
    metavar="SECONDS",
    help="How long a server may take to start or stop.",
)


@click.command()
@click.argument("verb", type=click.Choice(["stop", "start", "restart"]))
@click.argument("name")
@tango_host_option
@force_option
@wait_option
def server(verb: str, name: str, tango_host: str, force: bool, wait: float) -> None:
    """Stop or start a server that `up` or Starter runs.

    NAME is the server, its instance, or one of its devices. A stopped server stays stopped until
    this command, or a new `up`, starts it.
    """
    with connected(tango_host) as db:
        runner = _runner(db, name := _server_named(db, name))
        if verb != "start":
            devices = list(db.get_device_class_list(name))[::2]
            is_asked = not force and runner.is_running()
            objections = disturbed(db, devices) + set_off(db, devices, devices) if is_asked else []
            if objections:
                raise ElementError("InUse", f"{'; '.join(objections)}; --force goes ahead")
            runner.stop()
            _await(runner.has_stopped, wait, f"{name} has not stopped")
            say(f"{name} has stopped")
        if verb != "stop":
            if not runner.is_running():
                runner.start()
            _await(runner.is_running, wait, f"{name} has not started")
            say(f"{name} is running")


def _server_named(db: Any, text: str) -> str:
    servers = {name.lower(): str(name) for name in db.get_server_list("*")}
    if found := servers.get(text.lower()) or servers.get(f"{ELEMENT_SERVER}/{text}".lower()):
        return found
    for name in servers.values():
        if text.lower() in map(str.lower, list(db.get_device_class_list(name))[::2]):
            return name
    known = [name.removeprefix(f"{ELEMENT_SERVER}/") for name in servers.values()]
    raise ElementError("NotFound", f'there is no server "{text}"{suggestion(text, known)}')


def _runner(db: Any, name: str) -> Runner:
    for up in (*running_ups(db), None):
        if (runner := runners(db, [name], up)[name.lower()]).can_start:
            return runner
    raise ElementError("NotSupported", f"neither `up` nor Starter runs {name} as a device server")


def _await(is_done: Callable[[], bool], seconds: float, failure: str) -> None:
    deadline = time.monotonic() + seconds
    while not is_done():
        if time.monotonic() > deadline:
            raise ElementError("TimedOut", f"{failure} within {seconds:g} s; see its log")
        time.sleep(0.2)
