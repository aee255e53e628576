"""`ska-elements status`."""

from collections.abc import Sequence

import click

from ska_elements.cli.database import tango_host_option
from ska_elements.cli.terminal import print_table, say
from ska_elements.facility.survey import Report, as_tree, survey
from ska_elements.model.admin_mode import NOT_SET

_MOST_REASONS = 5


@click.command()
@tango_host_option
@click.option("--check", is_flag=True, help="Exit with status 1 unless every device is well.")
def status(tango_host: str, check: bool) -> None:
    """Print the device tree with state and health."""
    reports = survey(tango_host)
    print_reports(reports)
    if check and not reports:
        raise click.ClickException(f"{tango_host} has no devices")
    if check and (unwell := [each.name for each in reports if not each.passes_check]):
        more = f" and {len(unwell) - _MOST_REASONS} more" if unwell[_MOST_REASONS:] else ""
        raise click.ClickException(f"not well: {', '.join(unwell[:_MOST_REASONS])}{more}")


def print_reports(reports: Sequence[Report]) -> None:
    """Print the tree, why anything is not well, and what is in MAINTENANCE."""
    tree = list(as_tree(reports))
    rows: list[tuple[str, ...]] = [("DEVICE", "CLASS", "STATE", "HEALTH", "ADMIN", "")]
    for depth, each in tree:
        cells = (each.tango_class, each.state, each.health, each.admin_mode)
        rows.append(("  " * depth + each.name, *(c or "-" for c in cells), " ".join(each.flags)))
    print_table(rows)
    notes = []
    for _, each in tree:
        notes += [f"{each.name}: {reason}" for reason in each.reasons[:_MOST_REASONS]]
        if len(each.reasons) > _MOST_REASONS:
            notes.append(f"{each.name}: and {len(each.reasons) - _MOST_REASONS} more in healthInfo")
    if held := [each.name for _, each in tree if each.admin_mode == "MAINTENANCE"]:
        notes.append(f"In MAINTENANCE, with alarms out of service: {', '.join(held)}")
    if unset := [each.name for _, each in tree if each.admin_mode == NOT_SET]:
        notes.append(f"Never given an adminMode, and counted as ONLINE: {', '.join(unset)}")
    for line in ["", *notes] if notes else ():
        say(line)
