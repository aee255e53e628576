"""The `ska-elements` command."""

import contextlib
import importlib
import importlib.util
import io
import os
import sys
from typing import Any

import click

from ska_elements.model import ElementError
from ska_elements.parsing.text import FileError, printable
from ska_elements.storage.sqlite import check_library

__all__: list[str] = []

_PROTOCOLS = ("katcp", "secop", "mcs", "delayline")


class _LazyGroup(click.Group):
    """Imports a subcommand's module only when it is used, since Tango and Astropy are slow to load.

    `sources` gives each subcommand as a module of this package and a name in it.
    """

    def __init__(self, name: str, sources: dict[str, tuple[str, str]], **options: Any) -> None:
        super().__init__(name, **options)
        self._sources = sources

    def __call__(self, *args: Any, **options: Any) -> Any:
        try:
            return super().__call__(*args, **options)
        except SystemExit as end:
            # A thread that returns from a Tango call while Python cleans up aborts the process.
            if "tango" in sys.modules and isinstance(end.code, int):
                with contextlib.suppress(OSError):  # Python's own exit reports unwritten output.
                    for stream in filter(None, (sys.stdout, sys.stderr)):
                        stream.flush()
                    os._exit(end.code)
            raise

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self._sources, *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._sources:
            return super().get_command(ctx, cmd_name)
        module, name = self._sources[cmd_name]
        if not importlib.util.find_spec(f"{__name__}.{module}"):
            return None
        return getattr(importlib.import_module(f"{__name__}.{module}"), name, None)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # for an Ω on a Latin-1 terminal
        try:
            check_library()
            return super().invoke(ctx)
        except (ElementError, FileError) as error:
            raise click.ClickException(printable(str(error))) from None


main = _LazyGroup(
    "ska-elements",
    {
        "demo": ("demo", "demo"),
        "check": ("check", "check"),
        "render": ("check", "render"),
        "up": ("up", "up"),
        "apply": ("apply", "apply"),
        "server": ("server", "server"),
        "status": ("status", "status"),
        "admin-mode": ("admin_mode", "admin_mode"),
        "register": ("register", "register"),
        "export": ("export", "export"),
        "backup": ("backup", "backup"),
        "restore": ("backup", "restore"),
        "ping": ("ping", "ping"),
        "describe": ("describe", "describe"),
        "alarms": ("alarms", "alarms"),
        "archive": ("archive", "archive"),
        "report": ("report", "report"),
        "console": ("console", "console"),
        "logs": ("logs", "logs"),
        "delayline": ("delayline", "delayline"),
    },
    help="Element local monitoring and control for Tango. Start with `ska-elements demo`.",
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
click.version_option(package_name="ska-elements")(main)
for _verb, _help in (
    ("probe", "Show what an instrument offers, and its facility entry."),
    ("sim", "Run a simulated instrument."),
):
    main.add_command(_LazyGroup(_verb, {name: (name, _verb) for name in _PROTOCOLS}, help=_help))
