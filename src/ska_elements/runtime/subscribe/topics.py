"""Keeps a centre's subscriptions from growing with the square of the number of its facilities.

cppTango takes every database that it has met for another name of every other. It subscribes to each
event once under each of their addresses, and ZeroMQ sends all subscriptions to all servers, which
each keep them. With 16 dishes that costs every server 45 MB, and with 197 it would be gigabytes.

Since Tango 9.3 a server tells the name under which it publishes, so the copies serve only older
servers of a facility with several database hosts. They are therefore kept while they are cheap.
"""

import logging
import threading

from ska_elements.parsing.names import facility_of
from ska_elements.runtime import linkage

FEW_FACILITIES = 3
"""The most other facilities that a process can watch and still make the copies."""
_MAKE_COPIES = (
    "_ZN5Tango16ZmqEventConsumer16multi_tango_hostEPN3zmq8socket_tENS0_9SocketCmdE"
    "RKNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEE"
)
"""Tango::ZmqEventConsumer::multi_tango_host(zmq::socket_t *, SocketCmd, const std::string &)"""
_DO_NOTHING = "getpid"
"""It cannot be Python: it runs under locks for which other threads wait while they hold the GIL."""

_log = logging.getLogger(__name__)
_lock = threading.Lock()
_facilities: set[str] = set()


def count_facility(device: str) -> None:
    """Note a device that this process is about to watch."""
    with _lock:
        if len(_facilities) > FEW_FACILITIES or not (facility := facility_of(device)):
            return
        _facilities.add(facility)
        if len(_facilities) > FEW_FACILITIES:
            try:
                linkage.redirect(_MAKE_COPIES, linkage.address_of(_DO_NOTHING))
            except OSError as error:
                _log.warning("watching many facilities costs their servers much memory: %s", error)
