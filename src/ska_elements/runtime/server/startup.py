"""When a device may begin, and what its process must do first."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.runtime.database import explain
from ska_elements.runtime.publish import event_clients
from ska_elements.runtime.worker import Worker

_CLIENT_RELEASE = "6"
_TRY_AGAIN = 5.0

_log = logging.getLogger(__name__)


def wait_until_exported(name: str, abandoned: Callable[[], bool]) -> None:
    """Wait until a device is on the network."""
    util, pause = tango.Util.instance(), 0.005
    while (util.is_svr_starting() or util.is_device_restarting(name)) and not abandoned():
        time.sleep(pause)
        # Each look takes the GIL from the thread that is making the devices.
        pause = min(1.05 * pause, 0.05)


def is_restarting(name: str) -> bool:
    """Whether DevRestart is making a device anew."""
    return bool(tango.Util.instance().is_device_restarting(name))


def after_restart(function: Callable[[], None]) -> None:
    """Call a function once DevRestart has returned. It restores the subscribers last of all."""

    def call() -> None:
        admin = tango.Util.instance().get_dserver_device()
        with contextlib.suppress(tango.DevFailed), tango.AutoTangoMonitor(admin):
            pass
        function()

    admin_caller().soon(call)


def is_leaving(name: str) -> bool:
    """Whether a device is being deleted by DevRestart, RestartServer or the server's exit."""
    util = tango.Util.instance()
    return bool(
        util.is_device_restarting(name) or util.is_svr_starting() or util.is_svr_shutting_down()
    )


def wait_for_own_server(abandoned: Callable[[], bool]) -> None:
    """Wait while this process, if it is a device server, is starting.

    A subscription to a sibling before that breaks all of the process's own for good, or crashes.
    """
    with contextlib.suppress(tango.DevFailed):
        while tango.Util.instance(False).is_svr_starting() and not abandoned():
            time.sleep(0.02)


def make_interface_changes_safe() -> None:
    """Have Tango open its event socket, as it does for the first subscriber, and watch its clients.

    In a host's first ten minutes it takes "never subscribed" for a recent subscription, sends an
    interface change to the socket that it does not have, and crashes.
    """
    util = tango.Util.instance()
    try:
        if not util.is_svr_starting() and not util.is_svr_shutting_down():
            _open_event_socket()
    except tango.DevFailed as error:
        _log.warning("the event socket is not open yet: %s", explain(error))
        admin_caller().later(_TRY_AGAIN, make_interface_changes_safe)


def has_event_socket() -> bool:
    """Whether `make_interface_changes_safe` has done its work."""
    return bool(_open_event_socket.cache_info().currsize)


def renew_subscription(device: str, attribute: str, kind: str) -> list[str]:
    """Tell this process's admin device that an event has a subscriber, and return the endpoints."""
    request = [device, attribute, "subscribe", kind, _CLIENT_RELEASE]
    return list(_admin_device().command_inout("ZmqEventSubscriptionChange", request)[1][:2])


@functools.cache
def admin_caller() -> Worker:
    """The thread for calls to this process's admin device.

    No device's own worker may make them: DevRestart holds the admin device and waits for that.
    """
    return Worker("admin caller", _log)


@functools.cache
def _open_event_socket() -> None:
    endpoints = renew_subscription(_admin_name(), "State", "attr_conf")
    heartbeat_port, event_port = (int(each.rpartition(":")[2]) for each in endpoints)
    event_clients.watch(event_port, heartbeat_port)


def _admin_name() -> str:
    return str(tango.Util.instance().get_dserver_device().get_name())


@functools.cache
def _admin_device() -> Any:
    if tango.Util._UseDb and not tango.Util._FileDb:
        return tango.DeviceProxy(_admin_name())
    from tango.test_context import get_server_host_port

    host, port = get_server_host_port()
    return tango.DeviceProxy(f"tango://{host}:{port}/{_admin_name()}#dbase=no")
