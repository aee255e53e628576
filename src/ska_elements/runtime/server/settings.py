"""Device properties that parse themselves, so that a device and `check` find the same mistakes."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, overload

from tango.server import device_property

from ska_elements.parsing.values import parser_for
from ska_elements.runtime.host import TangoDevice

T = TypeVar("T")

Check = Callable[[str], Iterable[object]]


class Setting(device_property, Generic[T]):  # type: ignore[misc]  # PyTango ships no types
    """A Tango property held as text. Reading it on a device gives the parsed value."""

    name: str

    def __init__(
        self,
        parse: Callable[[str], Any],
        doc: str,
        default: Sequence[str] | None,
        many: bool,
        check: Check | None,
    ) -> None:
        default = None if default is None else [str(line) for line in default]
        super().__init__(dtype=(str,), doc=doc, default_value=list(default) if default else None)
        self.parse = parser_for(parse)
        self.default = default
        """The lines that hold when the property is not set. None if it must be set."""
        self.many = many
        self.check = check
        self.includes: Callable[[Path], Iterable[Path]] = lambda path: ()
        """For a property that names a file, gives the other files that are read with it."""

    def load(self, lines: Iterable[str] | None) -> Any:
        """Parse the property's lines. A ValueError names the property and the cause."""
        given = [text for line in lines or () if (text := line.strip())] or self.default
        if given is None:
            raise ValueError(f"{self.name} is not set. {self.doc}")
        if not self.many and len(given) > 1:
            raise ValueError(f"{self.name} takes one value, not {len(given)}")
        try:
            values = tuple(self.parse(text) for text in given)
        except ValueError as error:
            raise ValueError(f"{self.name} {error}") from None
        if self.many:
            return values
        return values[0] if values else None

    @overload
    def __get__(self, device: None, owner: type) -> Self: ...
    @overload
    def __get__(self, device: object, owner: type) -> T: ...
    def __get__(self, device: object, owner: type) -> Any:
        if device is None:
            return self
        # Parsed once for each Init, so that an alias means the same for as long as it is in use.
        lines, parsed = (
            super().__get__(device, owner),
            vars(device).setdefault("_parsed_settings", {}),
        )
        if not lines or self not in parsed or parsed[self][0] is not lines:
            parsed[self] = lines, self.load(lines)
        return parsed[self][1]


def setting(
    parse: Callable[[str], T], doc: str, default: str | None = None, *, check: Check | None = None
) -> Setting[T]:
    """Declare a property with one value. Without a default it must be set.

    `parse` is a function of the text, or a plain type such as `bool`, `int`, `Path` or an Enum.
    `check` is run on the text by `ska-elements check` alone. It may raise ValueError, and
    returns the device names that the text refers to, and any rules that `parse` does not give.
    """
    return Setting(parse, doc, None if default is None else [default], False, check)


def optional_setting(
    parse: Callable[[str], T], doc: str, *, check: Check | None = None
) -> Setting[T | None]:
    """Declare a property with one value, which is None when it is not set."""
    return Setting(parse, doc, [], False, check)


def list_setting(
    parse: Callable[[str], T], doc: str, default: Sequence[str] = (), *, check: Check | None = None
) -> Setting[tuple[T, ...]]:
    """Declare a property with one value on each line. `parse` and `check` get one line."""
    return Setting(parse, doc, default, True, check)


def check_settings(device: TangoDevice) -> None:
    """Parse each property that is set, and raise one ValueError with all their mistakes."""
    mistakes = []
    for name in device.get_device_class().device_property_list:
        declared = getattr(type(device), name)
        if isinstance(declared, Setting) and device_property.__get__(
            declared, device, type(device)
        ):
            try:
                getattr(device, name)
            except ValueError as error:
                mistakes.append(f"property {error}")
    if mistakes:
        raise ValueError("\n".join(mistakes))
