"""Proxies that reach the device they name.

Inside a server, Tango looks for a device among the process's own by its bare name, and ignores
`tango://host:port`. It does so for the admin device too, through which subscriptions are made.
"""

from typing import Any

import tango


def connect(name: str) -> Any:
    """Make a DeviceProxy, or raise DevFailed where Tango would give a local namesake."""
    proxy = tango.DeviceProxy(name)
    if _is_shadowed(proxy, name):
        text = "Tango would mistake a device of this server for it; rename or move one of the two"
        tango.Except.throw_exception("NameClash", text, name)
    return proxy


def can_subscribe(proxy: Any) -> bool:
    """Whether a device's server is not a namesake, in another facility, of this one."""
    return not _is_shadowed(proxy, proxy.adm_name())


def _is_shadowed(proxy: Any, name: str) -> bool:
    if not proxy.is_dbase_used() or not tango.ApiUtil.instance().in_server():
        return False
    util = tango.Util.instance()
    admin = util.get_dserver_device()
    bare = "/".join(name.lower().partition("#")[0].split("/")[-3:])
    if proxy.get_from_env_var() or not (bare == admin.get_name().lower() or _is_hosted(bare)):
        return False
    # A database goes by several names. Ours is the one with which this very process is registered.
    try:
        registered = proxy.get_device_db().import_device(admin.get_name()).ior
    except tango.DevFailed as error:
        if error.args[0].reason != "DB_DeviceNotDefined":
            raise
        return True
    return bool(registered != util.get_dserver_ior(admin))


def _is_hosted(name: str) -> bool:
    try:
        tango.Util.instance().get_device_by_name(name)
    except tango.DevFailed:
        return False
    return True
