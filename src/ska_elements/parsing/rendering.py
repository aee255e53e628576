"""The program that renders one template, for `templates`. It reads and writes JSON.

Jinja2's sandbox keeps a template from Python's objects, but not from taking all time and memory.
So it gets a process of its own, with limits, which imports nothing of ours to start quickly.
"""

import json
import re
import resource
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from jinja2 import StrictUndefined, TemplateSyntaxError, UndefinedError, meta, nodes, pass_context
from jinja2.sandbox import ImmutableSandboxedEnvironment

Piece = tuple[int, str]
"""Some output, after the line of the template that made it."""
_OTHER_FILES = (nodes.Include, nodes.Import, nodes.FromImport, nodes.Extends)


class _Refused(BaseException):
    """No Exception, since Jinja2 swallows those while it works out constants."""


class _Undefined(StrictUndefined):
    __repr__ = StrictUndefined._fail_with_undefined_error  # or `[typo]` would print "[Undefined]"


def _fail(message: object) -> NoReturn:
    raise _Refused(str(message))


def _number(kind: Callable[..., Any], what: str) -> Callable[..., Any]:
    """Make `int` or `float`. Jinja2's own turn a mistyped number into 0."""

    def convert(value: Any, default: Any = None, base: int | None = None) -> Any:
        try:
            return kind(value) if base is None else kind(value, base)
        except (TypeError, ValueError):
            return _fail(f'"{value}" is not {what}') if default is None else default

    return convert


class _Tracer:
    """A filter that all output goes through, to note the line that it comes from."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []

    def attach(self, tree: nodes.Template) -> None:
        for output in list(tree.find_all(nodes.Output)):
            parts: list[tuple[int, nodes.Expr]] = []
            for child in output.nodes:
                if isinstance(child, nodes.TemplateData):
                    parts.append((-child.lineno, nodes.Const(child.data)))
                else:
                    parts.append((child.lineno, child))
            output.nodes = [
                nodes.Filter(part, "_trace", [nodes.Const(at)], [], None, None, lineno=abs(at))
                for at, part in parts
            ]

    @pass_context  # which keeps Jinja2 from calling it as it compiles
    def note(self, context: object, value: object, line: int) -> str:
        """A negative line marks the template's own text, whose lines follow each other."""
        text = str(value)
        if re.search("[\\0\\ud800-\\udfff]", text):
            _fail("this makes a NUL or half a character, which is not text")
        if line < 0:
            *whole, rest = text.split("\n")
            self._pieces += enumerate([*(f"{each}\n" for each in whole), rest], -line)
        elif not self._ending(text):  # What a macro returns has been noted already.
            self._pieces.append((line, text))
        return text

    def take(self, text: str) -> list[Piece]:
        """Split what has just been output by its lines in the template."""
        pieces = self._ending(text) or [(self._pieces[-1][0] if self._pieces else 1, text)]
        self._pieces = []
        return pieces

    def _ending(self, text: str) -> list[Piece]:
        start, length = len(self._pieces), 0
        while start and length < len(text):
            start -= 1
            length += len(self._pieces[start][1])
        found = self._pieces[start:]
        return found if "".join(part for _, part in found) == text else []


def _environment() -> ImmutableSandboxedEnvironment:
    environment = ImmutableSandboxedEnvironment(undefined=_Undefined, keep_trailing_newline=True)
    # `check` and a server must get the same text.
    del environment.filters["random"], environment.globals["lipsum"]
    environment.filters["int"] = _number(int, "a whole number")
    environment.filters["float"] = _number(float, "a number")
    environment.globals["fail"] = _fail
    return environment


def _render(source: str, values: dict[str, str], most: int, answer: dict[str, Any]) -> None:
    environment, tracer = _environment(), _Tracer()
    tree = environment.parse(source)
    if other := next(tree.find_all(_OTHER_FILES), None):
        raise TemplateSyntaxError("a template cannot read another file", other.lineno)
    environment.globals = {k: v for k, v in environment.globals.items() if k not in values}
    answer["names"] = sorted(meta.find_undeclared_variables(tree))
    environment.filters["_trace"] = tracer.note
    tracer.attach(tree)
    chunks, lines, size, is_blank = [], [1], 0, True
    output = environment.from_string(tree).generate(values)
    for chunk in output:
        if (size := size + len(chunk)) > most:
            output.throw(_Refused(f"the template makes over the limit of {most:,} characters"))  # type: ignore[attr-defined]
        chunks.append(chunk)
        for line, text in tracer.take(chunk):
            first, *others = text.split("\n")
            # A line is put down to whatever made its first visible character.
            if is_blank:
                lines[-1] = line
            lines += [line] * len(others)
            is_blank = not others[-1].strip() if others else is_blank and not first.strip()
    answer |= {"text": "".join(chunks), "lines": lines}


def _line_of(error: BaseException) -> int | None:
    if isinstance(error, TemplateSyntaxError):
        return error.lineno
    found = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        if template := frame.f_globals.get("__jinja_template__"):
            found = template.get_corresponding_lineno(line)
        elif frame.f_code.co_filename == "<template>":
            found = line
    return found


def main() -> None:
    source, values, seconds, memory, most = json.load(sys.stdin)
    too_slow = f"the template takes over the limit of {seconds} s to render"
    signal.signal(signal.SIGPROF, lambda *_: _fail(too_slow))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    signal.setitimer(signal.ITIMER_PROF, seconds)
    # For a single operation that never looks at signals.
    resource.setrlimit(resource.RLIMIT_CPU, (seconds + 2, seconds + 2))
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    answer: dict[str, Any] = {"names": []}
    try:
        _render(source, values, most, answer)
    except (Exception, _Refused) as error:
        causes: dict[type, str] = {
            MemoryError: f"the template needs over the limit of {memory // 2**20} MiB",
            RecursionError: "the template calls itself without end, or is nested too deeply",
        }
        cause = causes.get(type(error)) or getattr(error, "message", None) or str(error)
        answer |= {"line": _line_of(error), "cause": cause[:1000]}
        answer["is_undefined"] = isinstance(error, UndefinedError)
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(json.dumps(answer))


if __name__ == "__main__":
    main()
