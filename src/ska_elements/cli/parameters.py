"""Turning what was typed after a command into values."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from ska_elements.parsing import values
from ska_elements.parsing.templates import gather_values, parse_value
from ska_elements.parsing.text import printable

_VALUES = "ska_elements.template_values"


class Address(click.ParamType):  # type: ignore[type-arg]  # click 8.2's is not generic
    """`HOST:PORT` or `[IPv6]:PORT`, as a pair. The port is optional if there is a default."""

    name = "HOST:PORT"

    def __init__(self, default_port: int | None = None) -> None:
        self._default_port = default_port

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, int]:
        if isinstance(value, tuple):
            return value
        host, colon, port = value.strip().rpartition(":")
        if not colon or port.endswith("]"):
            if self._default_port is None:
                self.fail(f'"{value}" has no port; write HOST:PORT', param, ctx)
            host, port = value.strip(), str(self._default_port)
        if ":" in host and not host.startswith("["):
            self.fail(f'"{value}" is not HOST:PORT; an IPv6 address goes in brackets', param, ctx)
        try:
            return values.host(host), values.port(port)
        except ValueError as error:
            self.fail(str(error), param, ctx)


class Duration(click.ParamType):  # type: ignore[type-arg]
    """`10`, `500ms` or `1h30m`, as seconds. A bare number is refused if `unit` is None."""

    name = "DURATION"

    def __init__(self, low: float, high: float, unit: float | None = 1) -> None:
        self._parse = values.duration(low, high, unit)

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            return self._parse(str(value))
        except ValueError as error:
            self.fail(printable(str(error)), param, ctx)


def parsed(parse: Callable[[str], Any]) -> Callable[[click.Context, click.Parameter, Any], Any]:
    """Make an option's callback of a function that raises ValueError."""

    def convert(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
        try:
            return None if text is None else parse(text)
        except ValueError as error:
            raise click.BadParameter(printable(str(error))) from None

    return convert


def _keep_values(context: click.Context, parameter: click.Parameter, texts: Sequence[str]) -> None:
    try:
        context.meta[_VALUES] = gather_values(map(parse_value, texts))
    except ValueError as error:
        raise click.BadParameter(printable(str(error))) from None


set_option = click.option(
    "--set",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_keep_values,
    expose_value=False,
    help="A value for templates, which are files that end in .j2. Repeat it for each.",
)


def template_values() -> dict[str, str]:
    """Give what the running command got with `set_option`."""
    return dict(click.get_current_context().meta.get(_VALUES, {}))
