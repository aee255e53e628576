"""The option by which client commands find a facility's database."""

import click

from ska_elements.cli.instrument import Address

tango_host_option = click.option(
    "--tango-host",
    type=Address(),
    envvar="TANGO_HOST",
    show_envvar=True,
    default="127.0.0.1:10000",
    help="The facility's database.",
)
