"""Operations as requests, and answers as their results."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ska_elements.model import Argument, DataType, ElementError, Operation
from ska_elements.protocols.katcp.codec import escaped, excerpt, is_name, parse_request, text
from ska_elements.protocols.katcp.link import Answer
from ska_elements.protocols.katcp.options import Options

REQUEST = Operation(
    "Request",
    "Send any KATCP request, and return its reply and informs.",
    Argument(DataType.STRING, "The request's name, then its arguments", array=True),
    Argument(DataType.STRING, 'JSON: {"reply": [arguments after ok], "informs": [[arguments]]}'),
)
REQUEST_BINARY = Operation(
    "RequestBinary",
    "Send a KATCP request with binary arguments, or for a binary reply.",
    Argument(DataType.ENCODED, "The request as on the wire, and bytes for one more argument"),
    Argument(DataType.ENCODED, "The reply as on the wire, with its last argument as the bytes"),
)
OPERATIONS = (REQUEST, REQUEST_BINARY)

_ARGUMENTS = Argument(DataType.STRING, "The request's arguments; may be empty", array=True)
_REPLY = "The reply's arguments after ok. For the informs too, give Request the name "


@dataclass(frozen=True, slots=True)
class Call:
    """A request, and how to present its answer."""

    name: bytes
    arguments: list[bytes]
    present: Callable[[Answer], Any]

    def result(self, answer: Answer) -> Any:
        """Return the operation's result, or raise with the instrument's reason."""
        name = text(self.name)
        if answer.reply and not answer.ok:
            raise ElementError("Rejected", f"?{name} was answered {answer.refusal}")
        if answer.damage or not answer.ok:
            cause = answer.damage or answer.refusal
            raise ElementError("BadReply", f"the answer to ?{name} was lost: {cause}")
        return self.present(answer)


def operation_for(arguments: list[bytes]) -> Operation:
    """Read a `#help` inform."""
    if not arguments or not is_name(arguments[0]):
        raise ValueError("it does not begin with a request's name")
    name, description = text(arguments[0]), text(b" ".join(arguments[1:])).strip()
    reply = Argument(DataType.STRING, _REPLY + name, array=True)
    return Operation(name, description, _ARGUMENTS, reply)


def request_behind(result_description: str) -> str | None:
    """Tell from the description of a command's result which request it sends, if it is one."""
    match = re.fullmatch(re.escape(_REPLY) + r"(\S+)", result_description)
    return match[1] if match else None


def answer_lines(name: str, answer: str) -> list[str]:
    """Lay out the result of `Request` for a person: each inform, and then the reply."""
    parts = json.loads(answer)
    if not parts["informs"]:
        return list(parts["reply"])
    informs = [" ".join([f"#{name}", *inform]) for inform in parts["informs"]]
    return [*informs, " ".join([f"!{name}", "ok", *parts["reply"]])]


def prepare(operation: str, argument: Any, options: Options) -> Call:
    """Make the request for an operation. Every route to the instrument passes here."""
    if operation == REQUEST_BINARY.name:
        line, data = argument
        try:
            request = parse_request(line)
        except ValueError as error:
            cause = f"{excerpt(line.encode())} is not a KATCP request: {error}"
            raise ElementError("InvalidArgument", cause) from None
        call = Call(request.name, request.arguments + ([bytes(data)] if data else []), _binary)
    else:
        words = [str(word).encode() for word in argument or ()]
        if operation != REQUEST.name:
            call = Call(operation.encode(), words, _strings)
        elif words:
            call = Call(words[0].removeprefix(b"?"), words[1:], _json)
        else:
            raise ElementError("InvalidArgument", "give the request's name, then its arguments")

    if not is_name(call.name):
        raise ElementError(
            "InvalidArgument",
            f"{excerpt(call.name)} is not a request's name, which has letters, digits and dashes; "
            "give each argument as a string of its own",
        )
    guarded = {"halt": options.allow_halt, "restart": options.allow_restart}
    if not guarded.get(name := text(call.name).lower(), True):
        raise ElementError(
            "NotAllowed", f"?{name} is refused unless the property Allow{name.title()} is true"
        )
    return call


def _strings(answer: Answer) -> list[str]:
    return [text(word) for word in answer.reply[1:]]


def _json(answer: Answer) -> str:
    informs = [[text(word) for word in inform] for inform in answer.informs]
    return json.dumps({"reply": _strings(answer), "informs": informs})


def _binary(answer: Answer) -> tuple[str, bytes]:
    if len(answer.reply) == 1:
        return "ok", b""
    return text(escaped(answer.reply[:-1])), answer.reply[-1]
