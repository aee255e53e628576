"""Runs a frappy node on loopback: python frappy_node.py CONFIGURATION PORT.

frappy is GPL, so this is a program of its own and no test imports it. Left alone, frappy listens
on every interface and broadcasts. An audit hook makes sure of the patches that prevent both.
"""

import os
import socket
import sys
from pathlib import Path
from types import SimpleNamespace


def allow_only_loopback_tcp(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto", "socket.sendmsg"):
        endpoint, address = arguments
        if endpoint.type != socket.SOCK_STREAM or address[0] != "127.0.0.1":
            raise PermissionError(f"frappy tried {event} with {address}")


def main(configuration, port):
    sys.addaudithook(allow_only_loopback_tcp)
    folder = str(Path(configuration).parent)
    os.environ.update(FRAPPY_CONFDIR=folder, FRAPPY_LOGDIR=folder, FRAPPY_PIDDIR=folder)

    from frappy import lib, logging, server
    from frappy.protocol.interface.tcp import TCPServer

    def listen(interface):
        interface.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        interface.socket.bind(("127.0.0.1", int(port)))

    TCPServer.server_bind = listen
    no_discovery = SimpleNamespace(run=lambda: None, shutdown=lambda: None)
    server.UDPListener = lambda *_, **__: no_discovery
    lib.generalConfig.init()
    logging.logger.init("error")
    server.Server("peer", logging.logger.log, cfgfiles=[configuration], interface=port).run()


if __name__ == "__main__":
    main(*sys.argv[1:])
