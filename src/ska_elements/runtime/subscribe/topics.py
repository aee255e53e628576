"""Keeps the events of different facilities apart, in a process that watches more than its own.

cppTango lists every database that it has met, and takes each for another name of all the others.
So it subscribes to an event once under each of their addresses, and gives an event that nobody here
wants to the subscriber of its namesake: one dish's temperature then arrives as another's. And since
ZeroMQ sends all subscriptions to all servers, 16 dishes cost every server 45 MB.

Since Tango 9.3 a server tells the name under which it publishes, so the list serves only older
servers of a facility with several database hosts.
"""

import ctypes
import logging
import threading

from ska_elements.parsing.names import facility_of
from ska_elements.runtime import linkage

_ADDRESSES = "_ZN5Tango13EventConsumer19env_var_fqdn_prefixB5cxx11E"
"""std::vector<std::string> Tango::EventConsumer::env_var_fqdn_prefix"""
_ADD_ADDRESSES = (
    "_ZN5Tango6detail33append_fqdn_host_prefixes_from_dbERKSt6vectorINSt7__cxx1112basic_string"
    "IcSt11char_traitsIcESaIcEEESaIS7_EERS9_"
)
"""Tango::detail::append_fqdn_host_prefixes_from_db(const vector<string> &, vector<string> &)"""
_MAKE_COPIES = (
    "_ZN5Tango16ZmqEventConsumer16multi_tango_hostEPN3zmq8socket_tENS0_9SocketCmdE"
    "RKNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEE"
)
"""Tango::ZmqEventConsumer::multi_tango_host(zmq::socket_t *, SocketCmd, const std::string &)"""
_STRING_SIZE = 32
"""Of libstdc++'s std::string, which begins with the address of its characters."""

_log = logging.getLogger(__name__)
_first = threading.Lock()
_pending: list[int] = []
"""Where Tango's list is, from when it has stopped growing until its entries have been disabled."""


def note_facility(device: str) -> None:
    """Learn of a device that this process is about to watch."""
    if facility_of(device) and _first.acquire(blocking=False):
        try:
            linkage.disable(_ADD_ADDRESSES)
            linkage.disable(_MAKE_COPIES)
            _pending.append(linkage.address_of(_ADDRESSES))
        except OSError as error:
            _log.error("events of namesakes in different facilities can be confused: %s", error)


def disable_addresses() -> None:
    """Make the listed addresses match no event. Call it after subscribing, which fills the list.

    The list cannot be emptied, since its first entry is the prefix of this facility's devices. But
    Tango turns that into lower case, while it looks for a namesake with each entry as it stands.
    """
    if _pending:
        begin, end = (ctypes.c_size_t * 2).from_address(_pending[0])
        for entry in range(begin, end, _STRING_SIZE):
            text = ctypes.c_size_t.from_address(entry).value
            if ctypes.string_at(text).startswith(b"tango://"):
                ctypes.memmove(text, b"T", 1)
            _pending.clear()
