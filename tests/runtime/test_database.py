import contextlib
import itertools
import select
import socket
import threading

import tango

from ska_elements.runtime.database import is_unreachable, open_database


def relay(listener, port, requests):
    """Pass on some requests and their replies, and then vanish."""
    with listener:
        client, _ = listener.accept()
    with client, socket.create_connection(("127.0.0.1", port)) as server:
        while True:
            for ready in select.select([client, server], [], [])[0]:
                data = ready.recv(65536)
                if not data or (ready is client and (requests := requests - 1) < 0):
                    return
                with contextlib.suppress(OSError):
                    (server if ready is client else client).sendall(data)


def test_a_database_that_dies_at_any_point_of_connecting_raises_dev_failed(site):
    for requests in itertools.count():
        listener = socket.create_server(("127.0.0.1", 0))
        address = listener.getsockname()
        threading.Thread(target=relay, args=(listener, site.port, requests), daemon=True).start()
        try:
            open_database("{}:{}".format(*address))
            break
        except tango.DevFailed as error:
            assert is_unreachable(error)
        assert requests < 20
    assert requests > 1
