"""Inhibits: conditions under which a device refuses some of its commands and writes.

A line such as `slew if obs/wx/1/wind > 15` is in force unless its formula is known to be false.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import Formula, parse
from ska_elements.formula.live import Board
from ska_elements.formula.values import Labelled, Lack, Unknown
from ska_elements.model import Health, HealthState
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion

NEVER = frozenset(
    {"abort", "reset", "obsreset", "abortcommands", "cancelcommand", "flushcommands"}
    | {"adminmode", "controlmode"}
)
"""The ways to stop, to recover and to take control. No line can refuse these."""
_TANGOS_OWN = ("Init", "State", "Status")
"""In this spelling only, since an instrument may have requests called `init` and `status`."""
_STOPS = re.compile(r"(.*_)?(stop|abort)")
_NAME = re.compile(r"[\w*?.:+\[\]-]+")
_VALUES_SHOWN = 5


def _key(name: str) -> str:
    """One spelling for an instrument's name and its Tango name: `?set-az` and `set_az`."""
    return re.sub(r"[^\w*?]", "_", name.strip().removeprefix("?")).lower().rstrip("_")


@dataclass(frozen=True)
class Inhibit:
    """One line of the Inhibits property."""

    names: tuple[str, ...]
    exceptions: tuple[str, ...]
    formula: Formula

    @property
    def subject(self) -> str:
        """The part before `if`."""
        excepted = f" except {', '.join(self.exceptions)}" if self.exceptions else ""
        return ", ".join(self.names) + excepted

    def covers(self, name: str, spared: Collection[str]) -> bool:
        """Whether the line applies to a name. Those in `spared` must be named in full."""
        key = _key(name)
        if key in NEVER or self._is_excepted(key):
            return False
        if key in spared or _STOPS.fullmatch(key):
            return key in map(_key, self.names)
        return self._is_named(key)

    def futile(self) -> list[str]:
        """Describe the names that no device would refuse. The rest of the line still holds."""
        return [f"{name} is never inhibited" for name in self.names if not _can_be_inhibited(name)]

    def mistakes(self, offered: Collection[str], spared: Collection[str]) -> Iterator[str]:
        """Describe each name or pattern that has no effect on a device with these names."""
        yield from self.futile()
        for pattern in filter(_can_be_inhibited, self.names):
            alone = Inhibit((pattern,), (), self.formula)
            if not any(alone.covers(name, spared) for name in offered):
                yield _no_match(pattern, offered)
        for pattern in self.exceptions:
            if not any(map(matcher([_key(pattern)]), map(_key, offered))):
                yield _no_match(pattern, offered)

    @cached_property
    def _is_named(self) -> Callable[[str], bool]:
        return matcher(map(_key, self.names))

    @cached_property
    def _is_excepted(self) -> Callable[[str], bool]:
        return matcher(map(_key, self.exceptions))


def _can_be_inhibited(name: str) -> bool:
    return _key(name) not in NEVER and name not in _TANGOS_OWN


def _no_match(pattern: str, offered: Collection[str]) -> str:
    hint = suggestion(pattern, offered)
    return f'"{pattern}" matches no command or attribute that can be inhibited{hint}'


def parse_inhibit(text: str) -> Inhibit:
    """Read `NAMES [except NAMES] if FORMULA`."""
    subject, condition = _split(text, "if")
    if not condition:
        raise ValueError(f'"{text[:200]}" is not of the form NAMES [except NAMES] if FORMULA')
    names, exceptions = (
        tuple(part.replace(",", " ").split()) for part in _split(subject, "except")
    )
    if not names:
        raise ValueError(f'"{text[:200]}" names nothing before "if"')
    for name in (*names, *exceptions):
        if not _NAME.fullmatch(name):
            raise ValueError(f'"{name[:200]}" is not the name of one of the device\'s own commands')
    try:
        return Inhibit(names, exceptions, parse(condition))
    except ValueError as error:
        raise ValueError(f"for {subject[:200]}: {error}") from None


def _split(text: str, word: str) -> tuple[str, str]:
    before, *after = re.split(rf"\s{word}(?=[\s(])", text, maxsplit=1, flags=re.IGNORECASE)
    return before.strip(), "".join(after).strip()


def unreadable() -> Inhibit:
    """What stands in for lines that cannot be read. Nobody knows what they would have refused."""
    return Inhibit(("*",), (), parse("true"))


@dataclass(frozen=True, slots=True)
class _InForce:
    reason: str
    values: str = ""
    """The inputs that make the formula true. Only a refusal has them, since they keep changing."""
    is_blind: bool = False
    """Whether an input has failed, as opposed to being true or not yet heard from."""


class Inhibits:
    """The inhibits of one device. `follow` runs on the board's thread, and the rest on any."""

    def __init__(self, lines: Sequence[Inhibit] = (), spared: Iterable[str] = ()) -> None:
        self.lines = lines
        self._spared = frozenset(map(_key, spared))
        self._in_force: list[_InForce | None] = []
        self.hold("its inputs have not been heard from yet")

    def hold(self, reason: str) -> None:
        """Put every line in force, because its formula is not being evaluated."""
        self._in_force = [_InForce(reason)] * len(self.lines)

    def follow(self, board: Board, on_change: Callable[[], None]) -> None:
        """Evaluate from now on. `on_change` is called when `active` may have changed."""
        for index in range(len(self.lines)):
            self._follow_one(index, board, on_change)

    def refusal(self, name: str) -> str:
        """Why a command or write is refused now, or nothing."""
        reasons = [
            state.reason + state.values
            for line, state in zip(self.lines, self._in_force, strict=True)
            if state and line.covers(name, self._spared)
        ]
        return f"{name} is inhibited: {'; '.join(reasons)}" if reasons else ""

    def active(self) -> list[str]:
        """What is inhibited now, and why."""
        pairs = zip(self.lines, self._in_force, strict=True)
        return [f"{line.subject}: {state.reason}" for line, state in pairs if state]

    def mistakes(self, offered: Collection[str]) -> list[tuple[int, str]]:
        """The names that match none of a device's, each with the index of its line."""
        lines = enumerate(self.lines)
        return [(at, text) for at, line in lines for text in line.mistakes(offered, self._spared)]

    def health(self) -> Health:
        """DEGRADED while a line refuses for lack of an input. A true one is doing its job."""
        pairs = zip(self.lines, self._in_force, strict=True)
        blind = [f"inhibits {line.subject}: {s.reason}" for line, s in pairs if s and s.is_blind]
        return Health(HealthState.DEGRADED, tuple(blind)) if blind else Health()

    def _follow_one(self, index: int, board: Board, on_change: Callable[[], None]) -> None:
        def evaluate() -> None:
            old, new = self._in_force[index], _judge(binding)
            self._in_force[index] = new
            if (old and (old.reason, old.is_blind)) != (new and (new.reason, new.is_blind)):
                on_change()

        binding = Binding(board, self.lines[index].formula, evaluate)
        evaluate()


def _judge(binding: Binding) -> _InForce | None:
    verdict, text = binding.verdict(), binding.formula.text
    if verdict is True:
        return _InForce(f"{text} is true", _values(binding))
    if verdict is False:
        # An input that is late says only that the formula was false some time ago.
        doubts = (cell.doubt for cell in binding.inputs() if cell.doubt and not cell.aside)
        if (doubt := next(doubts, None)) is None:
            return None
        verdict = doubt
    assert isinstance(verdict, Unknown)
    reason = f"{text} is not known ({verdict.reason})"
    return _InForce(reason, is_blind=verdict.lack is not Lack.AWAITED)


def _values(binding: Binding) -> str:
    shown = [
        f"{cell.name} = {cell.value.label if isinstance(cell.value, Labelled) else cell.value}"[
            :300
        ]
        for cell in binding.deciding()
        if isinstance(cell.value, int | float | str)
    ]
    return f" ({', '.join(shown[:_VALUES_SHOWN])})" if shown else ""
