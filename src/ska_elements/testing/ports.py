"""Ports for the servers of tests that may run side by side."""

import contextlib
import random
import socket

_BELOW_EPHEMERAL = range(15000, 32000)


def free_port() -> int:
    """Return a TCP and UDP port that neither the kernel nor a parallel test will hand out."""
    while True:
        port = random.SystemRandom().choice(_BELOW_EPHEMERAL)
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as claim:
            claim.bind(f"\0ska-elements-test-port-{port}")
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(type=kind) as probe:
                    probe.bind(("127.0.0.1", port))
            claim.detach()  # The claim lasts until this process ends.
            return port
