"""Proxies that reach the device they name.

Inside a server, Tango looks for a device among the process's own by its bare name, and ignores
`tango://host:port`. It does so for the admin device too, through which subscriptions are made.
"""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import Any

import tango

from ska_elements.parsing.names import facility_of, short_name
from ska_elements.runtime import linkage
from ska_elements.runtime.database import open_database

_LOOK_AMONG_OWN = (
    "_ZN5Tango11DeviceProxy12local_importERNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEE"
)
"""Tango::DeviceProxy::local_import(std::string &)"""

_log = logging.getLogger(__name__)
_deleting = threading.Event()


def device_proxy(name: str, tango_host: str = "") -> Any:
    """Make a DeviceProxy, through a server of its database that answers.

    A name without a facility is of `tango_host`, or else of this process's TANGO_HOST.
    """
    facility = facility_of(name) or (tango_host and f"tango://{tango_host}/")
    if "," in facility:  # Tango fails over within TANGO_HOST, but not within a name.
        database = open_database(facility)
        facility = f"tango://{database.get_db_host()}:{database.get_db_port()}/"
    return tango.DeviceProxy(facility + short_name(name))


def connect(name: str) -> Any:
    """Make a DeviceProxy, or raise DevFailed where Tango would give a local namesake."""
    proxy = device_proxy(name)
    if _is_shadowed(proxy, name):
        text = "Tango would mistake a device of this server for it; rename or move one of the two"
        tango.Except.throw_exception("NameClash", text, name)
    return proxy


def can_subscribe(proxy: Any) -> bool:
    """Whether a device's server is not a namesake, in another facility, of this one."""
    return not _is_shadowed(proxy, proxy.adm_name())


@contextlib.contextmanager
def deleting_devices() -> Iterator[None]:
    """Have proxies find this process's devices through the database, like any other.

    Tango's search among them takes no lock, and crashes if it meets one that is being deleted.
    """
    with contextlib.ExitStack() as stack:
        try:
            stack.callback(linkage.disable(_LOOK_AMONG_OWN))
        except OSError as error:
            _log.warning("the server may crash while it deletes devices: %s", error)
        _deleting.set()
        stack.callback(_deleting.clear)
        yield


def _is_shadowed(proxy: Any, name: str) -> bool:
    if not proxy.is_dbase_used() or not tango.ApiUtil.instance().in_server():
        return False
    bare = "/".join(name.lower().partition("#")[0].split("/")[-3:])
    if proxy.get_from_env_var() or not (is_own_admin(bare) or is_hosted(bare)):
        return False
    util = tango.Util.instance()
    admin = util.get_dserver_device()
    # A database goes by several names. Ours is the one with which this very process is registered.
    try:
        registered = proxy.get_device_db().import_device(admin.get_name()).ior
    except tango.DevFailed as error:
        if error.args[0].reason != "DB_DeviceNotDefined":
            raise
        return True
    return bool(registered != util.get_dserver_ior(admin))


def is_hosted(name: str) -> bool:
    """Whether this process has a device of that bare name."""
    if _deleting.is_set() or not tango.ApiUtil.instance().in_server():
        return False
    # Without a wildcard, Tango would ask the database whether each unknown name is an alias.
    found = tango.Util.instance().get_device_list(f"{name.lower()}*")
    return any(device.get_name().lower() == name.lower() for device in found)


def is_own_admin(name: str) -> bool:
    """Whether a name is the bare one of this process's admin device."""
    if not tango.ApiUtil.instance().in_server():
        return False
    return bool(name.lower() == tango.Util.instance().get_dserver_device().get_name().lower())
