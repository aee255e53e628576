"""A SECoP node that costs next to nothing: python -m benchmarks.secop_source PORT MODULES.

`do source:flood [RATE, SECONDS]` starts a stream of updates of the modules' values.
"""

import collections
import json
import socket
import sys
import threading

from benchmarks.flood import flood

DOUBLE = {"type": "double"}
STATUS = {
    "type": "tuple",
    "members": [{"type": "enum", "members": {"IDLE": 100}}, {"type": "string"}],
}
READABLE = {"value": {"datainfo": DOUBLE}, "status": {"datainfo": STATUS}}
FLOOD = {"datainfo": {"type": "command", "argument": {"type": "array", "members": DOUBLE}}}


def template(now):
    return b'update %%b:value [%%d.123456789, {"t": %.7f}]\n' % now


def attend(connection, names):
    modules = {name.decode(): {"accessibles": READABLE} for name in names}
    report = {"modules": modules | {"source": {"accessibles": {"flood": FLOOD}}}}
    initial = b'update %b:value [0.0, {}]\nupdate %b:status [[100, ""], {}]\n'
    replies = {
        b"*IDN?": b"ISSE,SECoP,,v2.0\n",
        b"describe": b"describing . %b\n" % json.dumps(report).encode(),
        b"activate": b"".join(initial % (name, name) for name in names) + b"active\n",
        b"do": b"done source:flood [null, {}]\n",
    }
    sending, recent = threading.Lock(), collections.deque(maxlen=1000)

    def send(data):
        with sending:
            recent.append(data)
            connection.sendall(data)

    def answer_read(name):
        """Repeat the last update, so that the stream need not keep each value."""
        start = b"update %b " % name
        with sending:
            data = next(x for x in (*reversed(recent), replies[b"activate"]) if start in x)
            last = data.rpartition(start)[2].partition(b"\n")[0]
            connection.sendall(b"reply %b %b\n" % (name, last))

    for request in connection.makefile("rb"):
        action, *fields = request.split(maxsplit=2)
        if action == b"read":
            answer_read(fields[0])
            continue
        send(b"pong %b [null, {}]\n" % fields[0] if action == b"ping" else replies[action])
        if action == b"do":
            stream = (send, template, names, *json.loads(fields[1]))
            threading.Thread(target=flood, args=stream, daemon=True).start()


def main(port, modules):
    with socket.create_server(("127.0.0.1", port)) as server:
        print("listening", flush=True)
        with server.accept()[0] as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            attend(connection, [b"m%d" % number for number in range(modules)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
