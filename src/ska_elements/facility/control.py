"""How `apply` and `server` reach a running `up`: a Unix socket, which its database names."""

import contextlib
import json
import os
import secrets
import socket
import struct
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import tango

from ska_elements.model import ElementError

_OWNER = "SkaElementsUp"
_LONGEST_MESSAGE = 2**24
_CREDENTIALS = struct.Struct("3i")

Message = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Up:
    """What the database says of the `up` that runs a facility."""

    facility: str
    host: str
    socket: str
    """In Linux's abstract namespace, so that no file is left behind."""
    state: str
    is_embedded: bool

    def ask(self, verb: str, **details: Any) -> Message:
        """Make one request. A refusal is an ElementError."""
        if self.host != socket.gethostname():
            text = (
                f"`up` runs {self.facility} on {self.host}, so give this command there. If it has"
                f" died, delete the free property {_OWNER}/{self.facility}"
            )
            raise ElementError("Elsewhere", text)
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(60)
                connection.connect(f"\0{self.socket}")
                if os.geteuid() not in (0, _peer(connection)):
                    raise ElementError("NotAllowed", "`up` is another user's; be that user")
                _send(connection, {"verb": verb, **details})
                answer = _receive(connection)
        except (OSError, ValueError) as error:
            raise ElementError("NoAnswer", f"`up` does not answer: {error}") from None
        if "error" in answer:
            raise ElementError("Refused", answer["error"])
        return answer

    def has_ended(self) -> bool:
        """Whether it is known to be gone, as after a power cut."""
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(1)
            try:
                connection.connect(f"\0{self.socket}")
            except OSError as error:
                is_here = self.host == socket.gethostname()
                return is_here and isinstance(error, ConnectionRefusedError)
        return False


def running_ups(db: Any) -> list[Up]:
    """List those that run on a database."""
    found = []
    for name in db.get_object_property_list(_OWNER, "*").value_string:
        with contextlib.suppress(TypeError, ValueError):
            found.append(Up(**json.loads("".join(db.get_property(_OWNER, name)[name]))))
    return [up for up in found if up.is_embedded or not up.has_ended()]


@contextlib.contextmanager
def listening(
    db: Any, facility: str, state: str, is_embedded: bool, answer: Callable[[Message], Message]
) -> Iterator[Callable[[], None]]:
    """Announce this `up`, and give a function that answers the requests that are waiting."""
    name = f"ska-elements-{secrets.token_hex(8)}"
    up = Up(facility, socket.gethostname(), name, state, is_embedded)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"\0{name}")
        listener.listen()
        listener.setblocking(False)
        for earlier in db.get_object_property_list(_OWNER, "*").value_string if is_embedded else ():
            db.delete_property(_OWNER, earlier)
        db.put_property(_OWNER, {facility: [json.dumps(asdict(up))]})
        try:
            yield lambda: _serve(listener, answer)
        finally:
            with contextlib.suppress(tango.DevFailed):
                db.delete_property(_OWNER, facility)


def _serve(listener: socket.socket, answer: Callable[[Message], Message]) -> None:
    for _ in range(8):
        try:
            connection, _ = listener.accept()
        except OSError:
            return
        # No client may stop the supervisor, whatever it sends.
        with connection, contextlib.suppress(OSError, ValueError):
            connection.settimeout(1)
            if _peer(connection) not in (0, os.geteuid()):
                continue
            try:
                reply = answer(_receive(connection))
            except ElementError as error:
                reply = {"error": str(error)}
            except (KeyError, TypeError, AttributeError):
                reply = {"error": "`up` does not know this request; is it of another release?"}
            _send(connection, reply)


def _peer(connection: socket.socket) -> int:
    found = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(found)[1])


def _send(connection: socket.socket, message: Message) -> None:
    connection.sendall(json.dumps(message).encode() + b"\n")


def _receive(connection: socket.socket) -> Message:
    with connection.makefile("rb") as lines:
        message: Message = json.loads(lines.readline(_LONGEST_MESSAGE))
    return message
