"""`ska-elements console`."""

import importlib.util
import logging
import os
import socket
import sys
from pathlib import Path

import click

from ska_elements.cli.database import tango_host_option
from ska_elements.cli.instrument import listen_options, run_simulator
from ska_elements.parsing.text import read_text

PORT = 8600
HOW_TO_INSTALL = """run pip install ".[console]" in the project's folder"""
_TOKEN_VARIABLE = "SKA_ELEMENTS_CONSOLE_TOKEN"
_SHORTEST_TOKEN = 16


def is_installed() -> bool:
    """Whether the `console` extra's libraries are there."""
    return all(
        importlib.util.find_spec(name) for name in ("aiohttp", "plotly", "prometheus_client")
    )


@click.command()
@tango_host_option
@listen_options(PORT)
@click.option(
    "--token-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help=f"Holds the token that every action needs. Or set {_TOKEN_VARIABLE}.",
)
@click.option("--read-only", is_flag=True, help="Allow no action, from anywhere.")
@click.option("--allow-host", multiple=True, metavar="NAME", help="Another name for the console.")
@click.option("--include", multiple=True, metavar="PATTERN", help="Show only these devices.")
@click.option("--exclude", multiple=True, metavar="PATTERN", help="Leave these devices out.")
def console(
    tango_host: str,
    host: str,
    port: int,
    token_file: Path | None,
    read_only: bool,
    allow_host: tuple[str, ...],
    include: tuple[str, ...],
    exclude: tuple[str, ...],
) -> None:
    """Show a facility in a web browser, until Ctrl-C."""
    if not is_installed():
        raise click.ClickException(f"the console is not installed; {HOW_TO_INSTALL}")
    token = _token(token_file)
    os.environ["TANGO_HOST"] = database = tango_host
    from ska_elements.console.access import Policy, Visitor
    from ska_elements.console.server import log, serving

    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    policy = Policy(host.strip("[]"), allow_host, token, read_only)

    def announce(bound: int) -> str:
        name = socket.gethostname() if policy.listen in ("0.0.0.0", "::", "") else policy.listen
        address = f"[{name}]" if ":" in name else name
        refusal = policy.refusal(Visitor("", is_local=True, is_proxied=False))
        note = f" (read-only: {refusal})" if refusal else ""
        return f"The console of {database} is at http://{address}:{bound}/{note}"

    run_simulator(serving(policy, port, database, include, exclude), announce, "the console")


def _token(file: Path | None) -> str | None:
    text = read_text(file) if file else os.environ.get(_TOKEN_VARIABLE) or None
    if text is None:
        return None
    if len(text.split()) != 1 or len(text.strip()) < _SHORTEST_TOKEN:
        raise click.ClickException(
            f"{file or _TOKEN_VARIABLE}: a token is one word of at least {_SHORTEST_TOKEN} "
            "characters, such as `openssl rand -hex 16` prints"
        )
    return text.strip()
