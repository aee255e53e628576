"""A real SMTP server and a real web server, which keep what they are sent."""

import email
import email.policy
import http.server
import re
import threading

from aiosmtpd.controller import Controller

from tests.harness import free_port, wait_until


class Mailbox:
    """Listens only inside `with`, and may be entered again."""

    def __init__(self):
        self.port = free_port()
        self.messages = []

    def __enter__(self):
        self._server = Controller(self, hostname="127.0.0.1", port=self.port, ready_timeout=30)
        self._server.start()
        return self

    def __exit__(self, *exception):
        self._server.stop()

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.messages.append((envelope.rcpt_tos, message))
        return "250 OK"

    def url(self, to):
        return f"mailto://127.0.0.1:{self.port}?from=lmc@example.org&to={to}"

    def wait(self, to, words):
        """Wait for a message to someone with some whole words in its subject."""

        def matching():
            mine = (message for recipients, message in self.messages if to in recipients)
            return [each for each in mine if re.search(rf"\b{words}\b", each["Subject"])]

        try:
            return wait_until(matching)[0]
        except AssertionError:
            came = [(recipients, message["Subject"]) for recipients, message in self.messages]
            raise AssertionError(f"no {words!r} for {to} in {came}") from None


def text_of(message):
    return message.get_body(("plain",)).get_content()


class Hook(http.server.ThreadingHTTPServer):
    """`requests` has the path and the body of each."""

    def __init__(self):
        self.port, self.requests = free_port(), []
        super().__init__(("127.0.0.1", self.port), _Recorder)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


class _Recorder(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.path, body.decode()))
        self.send_response(200)
        self.end_headers()

    do_POST = do_GET

    def log_message(self, *arguments):
        pass
