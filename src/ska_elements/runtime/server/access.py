"""What every command and write passes through: who may ask, and how failure is told."""

import functools
import ipaddress
import socket
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.model import ElementError
from ska_elements.runtime.host import Host
from ska_elements.runtime.logging.log import logging_as
from ska_elements.runtime.text import escaped


def caller(device: Host) -> str:
    """The address of the client whose request this thread serves, or `localhost`."""
    client = device.get_client_ident()
    address = client.client_ip if client else ""
    if not address.startswith("giop:tcp:"):
        return "localhost"  # a Unix socket, or a call from within the process
    host = address.removeprefix("giop:tcp:").rsplit(":", 1)[0].strip("[]")
    return str(host.removeprefix("::ffff:"))


def is_request(device: Host) -> bool:
    """Whether this thread serves a client."""
    return device.get_client_ident() is not None


def is_this_host(address: str) -> bool:
    """Whether an address is one of this host's own."""
    if address == "localhost":
        return True
    try:
        parsed = ipaddress.ip_address(address)
        family = socket.AF_INET6 if parsed.version == 6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            # This sends nothing. It asks the kernel for the source address of the route.
            probe.connect((address, 9))
            return parsed.is_loopback or bool(probe.getsockname()[0] == address)
    except (OSError, ValueError):
        return False


def guarded(method: Callable[..., Any], name: str = "") -> Callable[..., Any]:
    """Wrap a command or write method with the device's checks and Tango's limits.

    Unless it is a `query`, LOCAL applies to it, and so do the inhibits for `name`, if that is
    given. An ElementError or ValueError reaches the client as a DevFailed with a plain text.
    """
    if getattr(method, "is_guarded", False):
        return method
    is_query = getattr(method, "is_query", False)

    @functools.wraps(method)
    def serve(device: Host, *args: Any) -> Any:
        try:
            if not is_query:
                device._check_permission()
                if name:
                    device._check_inhibits(name)
            with logging_as(device.get_name()):
                return _fitted(method(device, *args))
        except ElementError as error:
            reason, text = error.reason, str(error)
        except ValueError as error:
            reason, text = "InvalidArgument", str(error)
        return tango.Except.throw_exception(escaped(reason), escaped(text), method.__name__)

    vars(serve)["is_guarded"] = True
    return serve


def _fitted(result: Any) -> Any:
    if isinstance(result, str):
        return escaped(result)
    if isinstance(result, list | tuple):
        items = [_fitted(item) for item in result]
        return items if isinstance(result, list) else tuple(items)
    return result
