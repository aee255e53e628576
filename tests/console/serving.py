"""A real console process, and a client that acts as its page does."""

import http.client
import json
import time

from tests.harness import BIN, PATIENCE, free_port, wait_until

TOKEN = "0123456789abcdef"


class Console:
    def __init__(self, site, *options, host="127.0.0.1", prefix=(), env=None):
        self.host, self.port = host, free_port()
        self.origin = f"http://{host}:{self.port}"
        self.address = f"{self.origin}/"
        command = [*prefix, BIN / "ska-elements", "console", "--host", host, "--port", self.port]
        self._run = lambda: site.run([*command, *options], env)
        self.start()

    def start(self):
        self.process = self._run()
        self.process.wait_for(self.address)

    def request(self, method, path, body=None, **headers):
        """Give the status, the text and the headers of the answer."""
        connection = http.client.HTTPConnection(self.host, self.port, timeout=PATIENCE)
        try:
            given = {name.replace("_", "-"): text for name, text in headers.items() if text}
            connection.request(method, path, body, given)
            answer = connection.getresponse()
            return answer.status, answer.read().decode(), answer.headers
        finally:
            connection.close()

    def act(self, kind, device, name, value="", headers=(), **fields):
        """Give the status and the text, once the console has listed its devices."""
        given = {"kind": kind, "targets": {device: [name]}, "value": value, "user": "day shift"}
        body = json.dumps({**given, "drawn": time.time(), **fields})
        return self.request("POST", "/actions", body, **{"Origin": self.origin, **dict(headers)})[
            :2
        ]

    def wait_for_device(self, name, **fields):
        def is_listed():
            return "not a device" not in self.act("command", name, "State", **fields)[1]

        wait_until(is_listed)
