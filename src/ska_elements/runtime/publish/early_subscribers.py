"""Makes a client that subscribes while the server is starting wait until Tango is ready for it.

Tango puts the admin device on the network a moment before it has recorded that device's class. A
subscription in that moment fails between making the event socket and binding it. Tango never
tries again, and gives every later subscriber an endpoint without a port.
"""

import ctypes
import functools
import logging
import time

from ska_elements.runtime import linkage

_ADMIN_CLASS = "_ZN5Tango12DServerClass9_instanceE"
"""Tango::DServerClass::_instance"""
_NOTE_CLIENT = "_ZN5Tango16ZmqEventSupplier23update_connected_clientEPNS_11client_addrE"
"""Tango::ZmqEventSupplier::update_connected_client(client_addr *)

Each subscription calls it just before it makes the socket. Unlike the function that does that, it
throws nothing, and so can be called from Python.
"""

_log = logging.getLogger(__name__)


@functools.cache
def hold_back() -> None:
    """Call this before the admin device is exported, as while a device is first initialised."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.c_void_p)

    def note_client(supplier: int, client: int) -> bool:
        while not admin_class.value:
            time.sleep(0.005)
        undo()  # Later subscriptions need not wait for the GIL.
        return bool(original(supplier, client))

    try:
        admin_class = ctypes.c_void_p.from_address(linkage.address_of(_ADMIN_CLASS))
        original = signature(linkage.address_of(_NOTE_CLIENT))
        waiting = signature(note_client)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(waiting))
        undo = linkage.redirect(_NOTE_CLIENT, ctypes.cast(waiting, ctypes.c_void_p).value or 0)
    except OSError as error:
        _log.error("a client that subscribes during the start can stop all events: %s", error)
