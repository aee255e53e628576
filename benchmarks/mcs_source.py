"""A lossy LWA subsystem whose values name their own entry: PORT REPLY_PORT LOSS."""

import random
import socket
import sys

STRIDE = 100_000
"""Entry n reads n + STRIDE * generation."""


def serve(port, reply_port, loss):
    chance = random.Random(1).random
    generation = 0
    with socket.socket(type=socket.SOCK_DGRAM) as inward, socket.socket(type=inward.type) as out:
        inward.bind(("127.0.0.1", port))
        out.bind(("127.0.0.1", 0))
        print("listening", flush=True)
        while True:
            request = inward.recv(8192)
            data, lossy = request[38:], request[6:9] != b"GEN"
            if lossy and chance() < loss:
                continue
            if not lossy:
                generation = int(data)
            value = b"%d" % (int(data[1:]) + STRIDE * generation) if data[:1] == b"E" else b""
            # A change between these two makes the bridge read the whole MIB again.
            body = (b"ABOOTING" if generation % 2 else b"A NORMAL") + value
            reply = b"MCSNDP%s%4d%s%s" % (request[6:18], len(body), request[22:38], body)
            if not lossy or chance() >= loss:
                out.sendto(reply, ("127.0.0.1", reply_port))


if __name__ == "__main__":
    serve(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
