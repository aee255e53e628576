import contextlib
import os
import socket

import pytest

from ska_elements.runtime.publish.event_sockets import Clients, connections
from tests.harness import free_port


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def connect(port):
    """Make a connection to the port, and return the server's end. No more descriptors are open."""
    with socket.create_server(("127.0.0.1", port)) as server, contextlib.ExitStack() as stack:
        spares = [stack.enter_context(socket.socket()) for _ in range(8)]

        def connect():
            spares.pop().close()
            spares.pop().close()
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            return stack.enter_context(server.accept()[0])

        yield connect


def test_a_udp_socket_with_the_same_port_number_is_no_client(port, connect):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", port))
        udp.connect(udp.getsockname())
        client = connect()
        assert [each.descriptor for each in connections(port, 1)] == [client.fileno()]


def test_a_new_descriptor_ends_the_rest_where_linux_counts_them(port, connect):
    clients = Clients(port, 1)
    assert clients.present(0, is_urgent=False) == []
    connect()
    with socket.socket():
        assert len(clients.present(0, is_urgent=False)) == bool(os.stat("/proc/self/fd").st_size)


def test_the_search_rests_only_while_nothing_changes_and_nobody_is_behind(port, connect):
    clients = Clients(port, 1)
    assert clients.present(0, is_urgent=False) == []
    first = connect()
    assert clients.present(0, is_urgent=False) == []
    assert len(clients.present(10, is_urgent=False)) == 1
    connect()
    assert len(clients.present(10, is_urgent=False)) == 2
    assert len(clients.present(10, is_urgent=False)) == 2
    connect()
    assert len(clients.present(10, is_urgent=False)) == 2
    assert len(clients.present(10, is_urgent=True)) == 3
    assert len(clients.present(10, is_urgent=False)) == 3
    connect()
    first.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        while True:
            first.send(bytes(2**20))
    first.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)  # so that it stays full
    assert len(clients.present(10, is_urgent=False)) == 4
