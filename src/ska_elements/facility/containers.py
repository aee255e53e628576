"""What a facility needs to run with each server in a container, under Compose or Helm."""

import hashlib
import ipaddress
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ska_elements.facility.check import class_and_bases, declared_by
from ska_elements.facility.description import ELEMENT_SERVER, Device, Facility
from ska_elements.facility.paths import STATE_DIRECTORY, with_paths
from ska_elements.model import ElementError
from ska_elements.parsing.text import is_file, read_text
from ska_elements.protocols.mcs.subsystem import SHELTER

STATE = Path("/var/lib/ska-elements")
FILES = Path("/run/ska-elements/files")
SHELTER_COPY = FILES / "simulator" / SHELTER.name
"""Where a container has the MIB of the MCS simulator."""
MAX_FILE_BYTES = 256 * 2**10
"""For all of a facility's files. Helm keeps several copies in one Secret, which holds 1 MiB."""

_LISTENING = {"DelayLineBridge": ("Port", "TCP"), "McsBridge": ("ReplyPort", "UDP")}
_TAKEN = re.compile(
    r"mariadb|databaseds|register|rsyslog|console|tangogql|taranta|proxy|files|[^a-z].*|"
)
_LONGEST_NAME = 50


@dataclass(frozen=True, slots=True)
class Unit:
    """One server's container."""

    name: str
    """A host name."""
    server: str
    ports: Sequence[tuple[int, str]]
    """What instruments send to, with TCP or UDP."""
    files: Sequence[str]


@dataclass(frozen=True, slots=True)
class Bundle:
    facility: Facility
    units: Sequence[Unit]
    files: dict[str, str]
    """The text of each file that goes along, by its path under FILES."""
    warnings: Sequence[str]


def bundle(facility: Facility, file: Path, extra_files: Sequence[Path] = ()) -> Bundle:
    """Adapt a facility's paths and addresses, and gather the files that it names."""
    home = Path(os.path.abspath(file)).parent
    files: dict[str, str] = {}
    warnings: list[str] = []

    def move(path: Path, name: str) -> Path:
        path = Path(os.path.normpath(path))
        if path == SHELTER:
            files[str(SHELTER_COPY.relative_to(FILES))] = _text(path)
            return SHELTER_COPY
        if not path.is_relative_to(home):
            if not path.is_relative_to(STATE):
                warnings.append(f"{name} {path} is outside {home}, so it needs a volume of yours")
            return path
        relative = path.relative_to(home)
        if name == STATE_DIRECTORY or not is_file(path):
            return STATE / relative
        files[str(relative)] = _text(path)
        return FILES / relative

    extras = [move(path.absolute(), "--include") for path in extra_files]
    facility = with_paths(facility, move)
    if sum(len(text.encode()) for text in files.values()) > MAX_FILE_BYTES:
        raise _too_large(", ".join(files))
    facility = replace(facility, devices=tuple(_listening(facility, d) for d in facility.devices))
    warnings += _loopback_hosts(facility)
    units = [_unit(facility, server, files, extras) for server in facility.servers]
    seen: dict[str, str] = {}
    for unit in units:
        if (other := seen.setdefault(unit.name, unit.server)) != unit.server:
            text = f"{other} and {unit.server} would both be the host {unit.name}; rename one"
            raise ElementError("NameClash", text)
    return Bundle(facility, units, files, list(dict.fromkeys(warnings)))


def host_name(server: str) -> str:
    """Make a DNS label that depends on nothing but the server's name."""
    words = server.removeprefix(f"{ELEMENT_SERVER}/").lower()
    name = re.sub(r"[^a-z0-9]+", "-", words).strip("-")
    if _TAKEN.fullmatch(name):
        name = f"server-{name}".rstrip("-")
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 9].rstrip('-')}-{digest(words)[:8]}"
    return name


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def effective(facility: Facility, device: Device, name: str) -> str:
    """Return a property's single value, be it the file's or the default."""
    declared = (declared_by(device.own_class) or {}).get(name)
    given = [line.strip() for line in facility.given(device, name) if line.strip()]
    return "".join(given or getattr(declared, "default", None) or ())


def is_simulated(facility: Facility, device: Device) -> bool:
    return facility.given(device, "__value", "simulationMode") == ["1"]


def _text(path: Path) -> str:
    if path.stat().st_size > MAX_FILE_BYTES or path.suffix.lower() == ".fits":
        raise _too_large(str(path))
    return read_text(path)


def _too_large(what: str) -> ElementError:
    return ElementError(
        "TooLarge",
        f"{what}: an export carries {MAX_FILE_BYTES // 2**10} KiB of text files at most; put the"
        " rest in a volume, and give its absolute path there",
    )


def _port_property(facility: Facility, device: Device) -> tuple[str, str] | None:
    kinds = (_LISTENING[kind] for kind in class_and_bases(device.own_class) if kind in _LISTENING)
    return None if is_simulated(facility, device) else next(kinds, None)


def _listening(facility: Facility, device: Device) -> Device:
    # A container has none of its host's addresses, and nobody can reach its loopback.
    if _port_property(facility, device):
        return device.with_property("ListenAddress", "0.0.0.0")
    return device


def _loopback_hosts(facility: Facility) -> Iterator[str]:
    for device in facility.devices:
        host = effective(facility, device, "Host")
        try:
            is_loopback = host == "localhost" or ipaddress.ip_address(host).is_loopback
        except ValueError:
            continue
        if is_loopback and not is_simulated(facility, device):
            yield f"{device.name.text} has the Host {host}, which in a container is the container"


def _unit(facility: Facility, server: str, files: dict[str, str], extras: list[Path]) -> Unit:
    ports, texts = set(), set()
    for device in facility.devices_of(server):
        listening = _port_property(facility, device)
        if listening and (port := int(effective(facility, device, listening[0]))):
            ports.add((port, listening[1]))
        for each in (*device.properties, *facility.class_properties(device.tango_class.text)):
            texts.update(each.texts)
    if any(str(FILES / name) in texts for name in files):
        texts.update(map(str, extras))
    own = sorted(name for name in files if str(FILES / name) in texts)
    return Unit(host_name(server), server, sorted(ports), own)
