"""`ska-elements admin-mode`."""

import time

import click

from ska_elements.cli.database import database, tango_host_option
from ska_elements.cli.parameters import parsed
from ska_elements.cli.terminal import say
from ska_elements.model import AdminMode, ElementError, Task
from ska_elements.model.admin_mode import parse_admin_mode
from ska_elements.parsing.names import device_name, facility_of
from ska_elements.runtime.subscribe.admin_modes import set_mode
from ska_elements.runtime.subscribe.remote import Remote


@click.command("admin-mode")
@click.argument("device", callback=parsed(device_name))
@click.argument("mode", callback=parsed(parse_admin_mode))
@tango_host_option
def admin_mode(device: str, mode: AdminMode, tango_host: str) -> None:
    """Put a device in MAINTENANCE, ONLINE or another adminMode.

    For a device that has no adminMode, or is not running, the database keeps the mode.
    """
    prefix = ""
    if not facility_of(device):
        db = database(tango_host)
        prefix = f"tango://{db.get_db_host()}:{db.get_db_port()}/"
    try:
        done = set_mode(Remote(0), Task("admin-mode", time.time()), prefix + device, mode)
    except (ElementError, ValueError) as error:
        raise ElementError("Failed", f"{device}: {error}") from None
    say(done.removeprefix(prefix))
