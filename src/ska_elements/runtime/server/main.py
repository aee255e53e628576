"""ElementServer: hosts whichever classes the database lists for its instance."""

import gc
import inspect
import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import tango
import tango.server

from ska_elements.model import ElementError
from ska_elements.parsing.names import aliases_from
from ska_elements.runtime.aliases import look_up_alias
from ska_elements.runtime.database import explain, own_database
from ska_elements.runtime.logging.console import console_handler
from ska_elements.runtime.logging.log import ModuleLogs
from ska_elements.runtime.publish import early_subscribers
from ska_elements.runtime.publish.event_clients import lift_message_limit
from ska_elements.runtime.server import health
from ska_elements.runtime.server.classes import class_names, load_class
from ska_elements.runtime.server.ending import exit_after_devices, exit_now
from ska_elements.runtime.server.memory import release_memory_soon, use_one_heap
from ska_elements.runtime.server.received_copy import copy_received_events
from ska_elements.runtime.subscribe.subscriber import widen_event_buffers
from ska_elements.runtime.text import readable
from ska_elements.storage.sqlite import check_library

_USAGE = """\
usage: {name} INSTANCE [Tango's options]

Runs the devices that the database at TANGO_HOST lists for {name}/INSTANCE.
It listens on 127.0.0.1 unless given -ORBendPoint giop:tcp:ADDRESS:[PORT],
or the same value in the environment variable ORBendPoint."""
_BUILT_IN = {
    "State": "The device's operating state.",
    "Status": "The state in words, with its reasons.",
}
_YOUNG_OBJECTS = 10_000
"""New objects that bring a collection. With Python's 700, a start spends twice as long on them."""

_log = logging.getLogger("ska_elements.server")


def main() -> NoReturn:
    """The ElementServer program."""
    serve(name="ElementServer")


@aliases_from(look_up_alias)
def serve(*classes: type, name: str | None = None) -> NoReturn:
    """Run a device server that can host these classes as well as the installed ones.

    Its name is by default the program's, and its instance is the program's first argument.
    """
    # Starter's children inherit a mask that blocks SIGTERM.
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: exit_now(0))
    name, arguments = name or Path(sys.argv[0]).stem, sys.argv[1:]
    if not arguments or arguments[0].startswith("-"):
        print(_USAGE.format(name=name))
        exit_now(0 if arguments[:1] in (["-h"], ["--help"]) else 2)
    if "-ORBendPoint" not in arguments and "ORBendPoint" not in os.environ:
        arguments += ["-ORBendPoint", "giop:tcp:127.0.0.1:"]
    logging.getLogger().addHandler(console_handler())
    logging.getLogger().addHandler(ModuleLogs())
    use_one_heap()
    lift_message_limit()
    widen_event_buffers()
    copy_received_events()
    early_subscribers.hold_back()
    exit_after_devices()
    try:
        check_library()
        health.open_endpoint()
        hosted = _hosted_classes(f"{name}/{arguments[0]}", classes, arguments)
        _hear_modules_of(hosted)
        gc.freeze()  # Every full collection would walk the modules, and stop the events meanwhile.
        gc.set_threshold(_YOUNG_OBJECTS)
        tango.server.run(
            hosted,
            args=[name, *arguments],
            raises=True,
            msg_stream=_Flushed(),
            post_init_callback=_begin_serving,
        )
    except tango.DevFailed as error:
        _log.critical("%s/%s cannot run: %s", name, arguments[0], explain(error))
        exit_now(1)
    except (LookupError, ElementError) as error:
        _log.critical("%s/%s cannot run: %s", name, arguments[0], error)
        exit_now(1)
    exit_now(0)


def _begin_serving() -> None:
    health.begin_watching()
    release_memory_soon()


class _Flushed:
    """Standard output for whoever waits on a pipe for Tango's line that the server is ready."""

    def write(self, text: str) -> None:
        print(text, end="", flush=True)


def _hosted_classes(server: str, own: Sequence[type], arguments: list[str]) -> list[type]:
    if any(argument.startswith(("-nodb", "-file")) for argument in arguments):
        return list(own) or [load_class(name) for name in class_names()]
    database, names = _wait_for_database(server)
    if not names:
        if server.lower() not in map(str.lower, database.get_server_list(server)):
            raise LookupError("the database lists no device for it; register some first")
        # Jive's Server Wizard starts an empty server, and asks it which classes it has.
        _log.warning("%s has no devices yet", server)
        names = list({*class_names(), *(given.__name__ for given in own)})
    known = {given.__name__.lower(): given for given in own}
    hosted: list[Any] = [known.get(name.lower()) or load_class(name) for name in names]
    for device_class in hosted:
        _describe(database, server, device_class)
    # Some classes cannot be finished until it is known which devices they are to have.
    return [c._for_server(database, server) if hasattr(c, "_for_server") else c for c in hosted]


def _wait_for_database(server: str) -> tuple[Any, list[str]]:
    address = tango.ApiUtil.get_env_var("TANGO_HOST")
    if not address or ":" not in address:
        raise LookupError("set TANGO_HOST to the database's host:port")
    next_report = 0.0
    while True:
        try:
            database = own_database()
            names = database.get_server_class_list(server)
            return database, [name for name in names if name.lower() != "dserver"]
        except tango.DevFailed:
            if time.monotonic() >= next_report:
                _log.warning("waiting for the database at %s", address)
                next_report = time.monotonic() + 30
            time.sleep(0.25)


def _describe(database: Any, server: str, device_class: type) -> None:
    tango_class, *bases = (c.__name__ for c in device_class.__mro__ if hasattr(c, "TangoClassName"))
    stored = database.get_class_property(tango_class, ["InheritedFrom", "Description"])
    if list(stored["InheritedFrom"]) != bases:
        database.put_class_property(tango_class, {"InheritedFrom": bases})
    summary = " ".join(inspect.cleandoc(device_class.__doc__ or "").partition("\n\n")[0].split())
    if summary and not len(stored["Description"]):
        database.put_class_property(tango_class, {"Description": [readable(summary)]})
    # Tango makes these two attributes itself, and takes their descriptions from the database only.
    for device in database.get_device_name(server, tango_class):
        present = database.get_device_attribute_property(device, list(_BUILT_IN))
        missing = {
            name: text for name, text in _BUILT_IN.items() if "description" not in present[name]
        }
        if missing:
            described = {name: {"description": [text]} for name, text in missing.items()}
            database.put_device_attribute_property(device, described)


def _hear_modules_of(classes: Sequence[type]) -> None:
    """Let an element team's own loggers pass every level. Libraries stay at WARNING."""
    bases = {c for hosted in classes for c in hosted.__mro__ if hasattr(c, "TangoClassName")}
    for package in {c.__module__.partition(".")[0] for c in bases} - {"ska_elements", "tango"}:
        if (logger := logging.getLogger(package)).level == logging.NOTSET:
            logger.setLevel(logging.DEBUG)
