"""A KATCP instrument that costs next to nothing: python -m benchmarks.katcp_source PORT SENSORS.

`?flood RATE SECONDS` sends that many updates a second, in turn over the sensors, with the values
1, 2, 3 and so on. They leave in a batch each millisecond.
"""

import collections
import socket
import sys
import threading
import time

from benchmarks.flood import flood

GREETING = b"#version-connect katcp-protocol 5.1-MIB\n"


def template(now):
    return b"#sensor-status %.6f 1 %%b nominal %%d\n" % now


def attend(connection, names):
    lock, recent = threading.RLock(), collections.deque(maxlen=1000)

    def send(data):
        with lock:
            connection.sendall(data)

    def send_updates(data):
        with lock:
            recent.append(data)
            connection.sendall(data)

    def answer_read(head, asked):
        """Repeat the last updates, so that the stream need not keep each value."""
        with lock:
            words = b"".join(recent).split()
            last, now = dict(zip(words[3::6], words[5::6], strict=True)), time.time()
            line = b"#%b %.6f 1 %%b nominal %%b\n" % (head, now)
            send(b"".join(line % (each, last.get(each, b"0")) for each in asked))

    send(GREETING)
    for request in connection.makefile("rb"):
        head, *words = request[1:].split()
        name, now, lines = head.partition(b"[")[0], time.time(), []
        if name == b"sensor-list":
            lines = [b"#%b %b A\\_benchmark\\_sensor V float\n" % (head, each) for each in names]
        elif name == b"sensor-sampling":
            sampled = words[0].split(b",")
            lines = [b"#sensor-status %.6f 1 %b nominal 0\n" % (now, each) for each in sampled]
        elif name == b"sensor-value":
            answer_read(head, words or names)
        elif name == b"flood":
            arguments = (send_updates, template, names, *map(float, words))
            threading.Thread(target=flood, args=arguments, daemon=True).start()
        send(b"".join([*lines, b"!%b ok\n" % head]))


def main(port, sensors):
    names = [b"s%d" % number for number in range(sensors)]
    with socket.create_server(("127.0.0.1", port)) as server:
        print("listening", flush=True)
        while True:
            connection, _ = server.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with connection:
                attend(connection, names)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
