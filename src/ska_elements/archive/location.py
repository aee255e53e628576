"""Where an archive is."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from ska_elements.parsing import values

PASSWORD_VARIABLE = "SKA_ELEMENTS_ARCHIVE_PASSWORD"
_FORMS = "sqlite:///PATH or ENGINE://USER@HOST[:PORT]/DATABASE, with mariadb or postgresql"
_ENGINES = dict.fromkeys(("mariadb", "mysql"), ("mariadb", 3306))
_ENGINES |= dict.fromkeys(("postgresql", "postgres"), ("postgresql", 5432))


@dataclass(frozen=True, slots=True)
class File:
    """An SQLite file."""

    path: Path

    def __str__(self) -> str:
        return f"sqlite://{self.path.absolute()}"


@dataclass(frozen=True, slots=True)
class Server:
    """A database on a MariaDB or PostgreSQL server. Its text never shows the password."""

    user: str
    host: str
    port: int
    database: str
    given_password: str | None = field(default=None, repr=False)
    engine: str = "mariadb"

    @property
    def password_variable(self) -> str:
        """This account's own variable, for a server whose Archivers have several passwords."""
        name = f"{PASSWORD_VARIABLE}_{self.user}_{self.host}_{self.port}"
        return re.sub(r"[^A-Z0-9]", "_", name.upper())

    @property
    def password(self) -> str:
        common = os.environ.get(PASSWORD_VARIABLE, "")
        return self.given_password or os.environ.get(self.password_variable, common)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.engine}://{self.user}@{host}:{self.port}/{self.database}"


Location = File | Server


def parse_url(text: str) -> Location:
    """Read a database's URL. No message repeats it, since it may hold a password."""
    scheme, _, rest = text.strip().partition("://")
    if scheme.lower() == "sqlite" and rest:
        if not rest.startswith("/") or rest.endswith("/"):
            raise ValueError("needs a file's absolute path, as in sqlite:///var/lib/archive.sqlite")
        return File(Path("/" + rest.lstrip("/")))
    if scheme.lower() not in _ENGINES:
        raise ValueError(f"is not of the form {_FORMS}")
    engine, usual_port = _ENGINES[scheme.lower()]
    try:
        parts = urlsplit(f"//{rest}")
        port = parts.port
    except ValueError:
        raise ValueError("has a bad host or port, or a password that needs %-escapes") from None
    database = unquote(parts.path.strip("/"))
    if parts.query or parts.fragment:
        raise ValueError("takes no options; in a password, write ? as %3F and # as %23")
    if "@" in parts.path:
        raise ValueError("has a password that needs %-escapes: write / as %2F and @ as %40")
    if not parts.username or not parts.hostname or not database or "/" in database:
        raise ValueError(f"needs a user, a host and a database: {engine}://USER@HOST/DATABASE")
    password = parts.password and unquote(parts.password)
    return Server(
        unquote(parts.username), parts.hostname, port or usual_port, database, password, engine
    )


def locate(place: str | os.PathLike[str]) -> Location:
    """Read a URL, or the path of an SQLite file."""
    text = os.fspath(place)
    if ":" not in text or os.path.exists(text):
        return File(values.path(text))
    try:
        return parse_url(text)
    except ValueError as error:
        raise ValueError(f"the database's URL {error}") from None
