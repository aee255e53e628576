"""Tango's addresses, names and aliases, and patterns over names.

A name is `[tango://HOST:PORT[,HOST:PORT]/]domain/family/member[/attribute][#dbase=no]`, with an
alias allowed for the device or the attribute. It is read into one lower-case form that compares,
in which an alias has given way to the name that it stands for.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

from ska_elements.parsing import values

AliasKind = Literal["device", "attribute"]
AliasLookUp = Callable[[AliasKind, str, str], str | None]
"""Given a kind, an alias and a TANGO_HOST or nothing, it gives a name, or None if there is none."""

FIELD = r"""(?:(?![/#:*?,;"'\\]|->)[!-~])+"""
"""One part of a name. Tango takes nearly anything; this leaves out what sets names apart."""
_HOSTS = r"[\w.-]+:[0-9]{1,5}(?:,[\w.-]+:[0-9]{1,5})*"
_NAME = re.compile(
    rf"(?:(?:tango:)?//)?(?:({_HOSTS})(?:/|$))?([^#]*)(?:#dbase=(yes|no))?", re.ASCII
)
_look_ups: list[AliasLookUp] = []


class Name(NamedTuple):
    """A name as it was written, in its parts."""

    tango_host: str
    parts: tuple[str, ...]
    has_database: bool

    @property
    def facility(self) -> str:
        return f"tango://{self.tango_host}/" if self.tango_host else ""


@contextlib.contextmanager
def aliases_from(look_up: AliasLookUp) -> Iterator[None]:
    """Say how the whole process looks aliases up: in its database, or for `check` in a file."""
    _look_ups.append(look_up)
    try:
        yield
    finally:
        _look_ups.remove(look_up)


def tango_host(text: str) -> str:
    """Read `HOST:PORT`, or several with commas between for a database with several servers."""
    addresses = re.sub(r"\s*,\s*", ",", text.strip().lower()).removeprefix("tango://").strip("/,")
    for address in addresses.split(","):
        host, colon, port = address.rpartition(":")
        if not colon:
            raise ValueError(f'"{address[:100]}" has no port; write HOST:PORT')
        if not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII):
            raise ValueError(f'"{host[:100]}" is not a host name or an IPv4 address')
        values.port(port)
    return addresses


def databases(addresses: str) -> list[tuple[str, int]]:
    """List the servers of a TANGO_HOST or of a facility's prefix, in the order to try them."""
    pairs = (address.rpartition(":") for address in tango_host(addresses).split(","))
    return [(host, int(port)) for host, _, port in pairs]


def split_name(text: str, *, wildcards: bool = False) -> Name | None:
    """Take any name apart, in lower case. None if it is no name."""
    if not (match := _NAME.fullmatch(text.lower())) or not text.isascii():
        return None
    name = Name(match[1] or "", tuple(match[2].split("/")) if match[2] else (), match[3] != "no")
    parts = [re.sub("[*?]", "x", part) for part in name.parts] if wildcards else name.parts
    is_whole = name.has_database or (name.tango_host and len(parts) >= 3)
    return name if is_whole and all(re.fullmatch(FIELD, part) for part in parts) else None


def device_name(text: str) -> str:
    """Read a device's name or alias, or raise ValueError."""
    name = split_name(text)
    if not name or len(name.parts) not in (1, 3) or not (device := _device(name, name.parts)):
        cause = "is not a device name of the form domain/family/member"
        alias = ", nor a known alias" if name and len(name.parts) == 1 else ""
        raise ValueError(f'"{text[:300]}" {cause}{alias}')
    return device


def attribute_name(text: str, *, wildcards: bool = False) -> str:
    """Read an attribute's name or alias as `DEVICE/attribute`. A device alone means its State."""
    name = split_name(text, wildcards=wildcards)
    if not name or not 1 <= len(name.parts) <= 4:
        raise ValueError(f'"{text[:300]}" is not domain/family/member/attribute')
    if len(name.parts) == 1 and (found := _aliased("attribute", name.parts[0], name)):
        return found
    *owner, attribute = (*name.parts, "state") if len(name.parts) % 2 else name.parts
    if not (device := _device(name, tuple(owner))):
        cause = f'is not domain/family/member/attribute, and "{owner[0][:100]}" is no known alias'
        raise ValueError(f'"{text[:300]}" {cause}')
    return f"{device}/{attribute}"


def command_name(text: str) -> str:
    """Read `DEVICE/Command`. The command keeps its letter case."""
    text = re.sub(r"(#dbase=no)(/\w+)$", r"\2\1", text)  # as this function itself writes it
    name = split_name(text)
    command = text.partition("#")[0].rpartition("/")[2]
    if not name or len(name.parts) not in (2, 4) or not re.fullmatch(r"\w+", command):
        raise ValueError(f'"{text[:300]}" is not domain/family/member/Command')
    return f"{attribute_name(text).rpartition('/')[0]}/{command}"


def facility_of(name: str) -> str:
    """Give the `tango://host:port/` that a name begins with, or nothing."""
    return "/".join(name.split("/")[:3]) + "/" if name.lower().startswith("tango://") else ""


def short_name(name: str) -> str:
    """Leave out `tango://host:port/`."""
    return name[len(facility_of(name)) :]


def _device(name: Name, parts: tuple[str, ...]) -> str | None:
    if len(parts) == 1:
        return _aliased("device", parts[0], name)
    return name.facility + "/".join(parts) + ("" if name.has_database else "#dbase=no")


def _aliased(kind: AliasKind, alias: str, name: Name) -> str | None:
    # The database would take a wildcard for a pattern, and choose one of the matches.
    if not _look_ups or not re.fullmatch(FIELD, alias) or len(alias) > 255:
        return None
    found = _look_ups[-1](kind, alias, name.tango_host)
    return name.facility + found.lower() if found else None


def matcher(patterns: Iterable[str]) -> Callable[[str], bool]:
    """Make a test for names that match any pattern, ignoring case.

    Only `*` and `?` are special, since instruments' names contain brackets.
    """
    choices = [_translate(pattern) for pattern in patterns]
    if not choices:
        return lambda name: False
    expression = re.compile("|".join(choices), re.IGNORECASE | re.DOTALL)
    return lambda name: expression.fullmatch(name) is not None


def _translate(pattern: str) -> str:
    first, *rest = (re.escape(piece).replace(r"\?", ".") for piece in pattern.split("*"))
    if not rest:
        return first
    # Atomic groups keep a pattern with many stars from backtracking exponentially.
    return first + "".join(f"(?>.*?{piece})" for piece in rest[:-1]) + f".*{rest[-1]}"
