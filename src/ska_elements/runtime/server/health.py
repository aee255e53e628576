"""A server's HTTP endpoint, for probes that must not start a process each time."""

import os
import socketserver
import threading
import time
from collections.abc import Callable

import tango

from ska_elements.parsing import values
from ska_elements.runtime.server import watchdog
from ska_elements.runtime.worker import start_thread

VARIABLE = "SKA_ELEMENTS_HEALTH"
_STARTING = ["the server is starting"]

_is_open = False
_ready = threading.Event()


def open_endpoint() -> None:
    """Listen, if the environment asks for that. Until `begin_watching`, the server is starting."""
    global _is_open
    _is_open = True
    if address := os.environ.get(VARIABLE):
        serve_health(address, lambda: watchdog.stuck() if _ready.is_set() else _STARTING)


def begin_watching() -> None:
    watchdog.start()
    _ready.set()


def watch_other_program() -> None:
    """Do both for a program that hosts our devices without `serve`, which the chart probes too."""

    def begin_when_started() -> None:
        while tango.Util.instance().is_svr_starting():
            time.sleep(0.25)
        begin_watching()

    if not _is_open and os.environ.get(VARIABLE):
        open_endpoint()
        start_thread("server start", begin_when_started)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def handle_error(self, request: object, client_address: object) -> None:
        """A probe that hangs up early is no news."""


def serve_health(address: str, problems: Callable[[], list[str]]) -> None:
    """Answer every request at `[HOST:]PORT` with 200, or with 503 and the problems."""

    # Not http.server, which would bring the mail and TLS libraries into every server.
    class Handler(socketserver.StreamRequestHandler):
        timeout = 5

        def handle(self) -> None:
            for _ in range(100):
                if not self.rfile.readline(8192).strip():
                    break
            found = problems()
            body = "".join(f"{line}\n" for line in found or ["ok"]).encode()
            head = (
                f"HTTP/1.0 {'503 Service Unavailable' if found else '200 OK'}\r\n"
                f"Content-Type: text/plain; charset=utf-8\r\nContent-Length: {len(body)}\r\n\r\n"
            )
            self.wfile.write(head.encode() + body)

    host, _, port = address.strip().rpartition(":")
    try:
        server = _Server((host or "127.0.0.1", values.port(port)), Handler)
    except (OSError, ValueError) as error:
        raise LookupError(f'{VARIABLE} is "{address}", where it cannot listen: {error}') from None
    threading.Thread(target=server.serve_forever, args=(3600,), name="health", daemon=True).start()
