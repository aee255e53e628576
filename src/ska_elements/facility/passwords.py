"""A password in an Archiver's DatabaseUrl, which must not reach a Tango database or an export."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ska_elements.archive.location import PASSWORD_VARIABLE, parse_url
from ska_elements.archive.location import Server as Account
from ska_elements.facility.check import class_and_bases, declared_by
from ska_elements.facility.description import Facility, Property
from ska_elements.facility.redaction import has_password
from ska_elements.model import ElementError

DATABASE_URL = "DatabaseUrl"
_PASSWORD = re.compile(r"(://[^:/]*):[^/]*(?=@)")
_OPTION = re.compile(r"[?&]password=.*", re.IGNORECASE)


def refuse_passwords(facility: Facility, file: Path, command: str) -> None:
    """Raise ElementError, for a command that cannot hand a password to a server."""
    lines = sorted({facility.source.line(url.line) for url in _secret_urls(facility)})
    if lines:
        raise ElementError(
            "PasswordInFile",
            f"{file}:{','.join(map(str, lines))}: {DATABASE_URL} holds a password, which"
            f" `{command}` would put where anyone can read it; write USER@HOST, and set"
            f" {PASSWORD_VARIABLE} in the server's environment",
        )


def without_passwords(facility: Facility) -> Facility:
    """Take the password out of every DatabaseUrl."""
    secret = set(_secret_urls(facility))

    def cleaned(properties: tuple[Property, ...]) -> tuple[Property, ...]:
        return tuple(_without_password(each) if each in secret else each for each in properties)

    devices = tuple(replace(d, properties=cleaned(d.properties)) for d in facility.devices)
    classes = {name: cleaned(properties) for name, properties in facility.classes.items()}
    return replace(facility, devices=devices, classes=classes)


def without_password(url: str) -> str:
    return _PASSWORD.sub(r"\1", _OPTION.sub("", url), 1)


def password_variables(facility: Facility, server: str) -> dict[str, str]:
    """Give the environment variables that stand in for the passwords of one server's Archivers."""
    accounts = []
    for device in facility.devices_of(server):
        url = "".join(facility.given(device, DATABASE_URL))
        if url.strip() and may_archive(device.own_class):
            try:
                location = parse_url(url)
            except ValueError as error:  # `check` reports it, unless the class is unknown here
                if not has_password(url):
                    continue
                raise ElementError(
                    "BadUrl", f"{device.name.text}: {DATABASE_URL} {error}"
                ) from None
            if isinstance(location, Account):
                accounts.append(location)
    variables: dict[str, str] = {}
    for account in accounts:
        password, name = account.given_password, account.password_variable
        if password and "\0" in password:
            raise ElementError("BadPassword", f"the password for {account} holds a NUL")
        if password and variables.setdefault(name, password) != password:
            text = f"{server} would have two passwords in {name}; give each Archiver its own server"
            raise ElementError("BadPassword", text)
    if variables and len({account.given_password for account in accounts}) == 1:
        variables[PASSWORD_VARIABLE] = next(iter(variables.values()))
    return variables


def may_archive(tango_class: str) -> bool:
    """Whether a class is an Archiver, or is not installed here and so may be one."""
    return declared_by(tango_class) is None or "Archiver" in class_and_bases(tango_class)


def _secret_urls(facility: Facility) -> Iterator[Property]:
    own = ((device.tango_class.text, device.properties) for device in facility.devices)
    for tango_class, properties in (*facility.classes.items(), *own):
        for each in properties:
            is_url = each.key == ("", DATABASE_URL.lower())
            if is_url and any(map(has_password, each.texts)) and may_archive(tango_class):
                yield each


def _without_password(url: Property) -> Property:
    lines = (replace(value, text=without_password(value.text)) for value in url.values)
    return replace(url, values=tuple(lines))
