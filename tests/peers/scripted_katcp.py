"""A KATCP server that says exactly what it is told to, with none of the product's KATCP code."""

import asyncio
import contextlib
import re
import threading

from ska_elements.protocols.server import serving

V5 = "#version-connect katcp-protocol 5.0-M"


class Scripted:
    """Answers by the whole request, or else by its name. None is no answer at all."""

    def __init__(self, greeting=V5, sensors=None, **answers):
        self.greeting = greeting
        self.sensors = {"temp": ("float", "1.5")} if sensors is None else sensors
        """Each one's type with its parameters, and its value."""
        self.stamp = "1700000000"
        self.answers = {name.replace("_", "-"): answer for name, answer in answers.items()}
        self.requests = []
        self.connections = 0
        self.writer = None

    @classmethod
    def replaying(cls, transcript):
        """Read lines of `> request` and `< answer`."""
        said, key = {"": []}, ""
        for line in transcript.splitlines():
            if line.startswith("> "):
                said[key := line[3:]] = []
            elif line.startswith("< "):
                said[key].append(line[2:])
        peer = cls("\n".join(said.pop("")), {})
        peer.answers = {f"?{request}": "\n".join(lines) for request, lines in said.items()}
        return peer

    def send(self, lines):
        if isinstance(lines, str):
            lines = lines.encode("latin-1") + b"\n"
        self.writer.write(lines)

    def answer(self, name, words):
        for key in (" ".join([f"?{name}", *words]), name):
            if key in self.answers:
                return self.answers[key]
        names = words[:1] or self.sensors
        if name == "sensor-list":
            lines = [f"#sensor-list {n} About \\@ {self.sensors[n][0]}" for n in names]
        elif name == "sensor-value":
            lines = [
                f"#sensor-value {self.stamp} 1 {n} nominal {self.sensors[n][1]}" for n in names
            ]
        elif name in ("watchdog", "sensor-sampling", "help", "version-list"):
            lines = []
        else:
            return f"!{name} invalid unknown"
        return "\n".join([*lines, f"!{name} ok"])

    async def _attend(self, reader, writer):
        self.connections += 1
        self.writer = writer
        self.send(self.greeting)
        while line := await reader.readline():
            self.requests.append(request := line.decode("latin-1").rstrip("\n"))
            head, *words = request.split(" ")
            name, _, mid = head[1:].partition("[")
            if (answer := self.answer(name, words)) is not None:
                if mid and isinstance(answer, str):
                    answer = re.sub(rf"(?m)^([#!]{name})(?= |$)", rf"\1[{mid}", answer)
                self.send(answer)

    def serving(self):
        return serving(self._attend)

    @contextlib.contextmanager
    def in_thread(self):
        """Serve beside a test that is not asynchronous, and yield the port."""
        loop, server = asyncio.new_event_loop(), self.serving()
        port = loop.run_until_complete(server.__aenter__())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield port
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(server.__aexit__(None, None, None))
            loop.run_until_complete(asyncio.sleep(0))
            loop.close()
