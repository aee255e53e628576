"""A URL whose secrets come from the environment, and appear in no message."""

import os
import re
from dataclasses import dataclass
from urllib.parse import quote

HIDDEN = "***"
_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}", re.ASCII)
_SCHEME = re.compile(r"[a-z][a-z0-9+.-]*://\S", re.IGNORECASE)
_CREDENTIAL = re.compile(
    r"(://[^:/?]*:)([^/?]+)(?=@)"
    r"|([?&]\+?(?:pass|password|token|secret|key|apikey|authorization)=)([^&]+)",
    re.IGNORECASE,
)


def variables(text: str) -> list[str]:
    """Name the environment variables that a text refers to as `${NAME}`."""
    return _VARIABLE.findall(text)


def with_variables_as(text: str, word: str) -> str:
    return _VARIABLE.sub(word, text)


@dataclass(frozen=True, slots=True)
class Address:
    """A URL as it stands in a property. `str()` gives a form that may be shown."""

    written: str

    def __post_init__(self) -> None:
        if "${" in _VARIABLE.sub("", self.written):
            raise ValueError("has a ${ that is not of the form ${NAME}")
        if not _SCHEME.match(self.written) and not _VARIABLE.match(self.written):
            raise ValueError("is not a URL, such as mailto://HOST?from=A&to=B or json://HOST/PATH")

    def __str__(self) -> str:
        def hide(found: re.Match[str]) -> str:
            is_variable = _VARIABLE.search(found[2] or found[4])
            return found[0] if is_variable else (found[1] or found[3]) + HIDDEN

        return _CREDENTIAL.sub(hide, self.written)

    @property
    def exposes_secret(self) -> bool:
        """Whether a password or a token is written out in it."""
        return str(self) != self.written

    def resolve(self) -> str:
        """Give the URL with its secrets. A ValueError names a variable that is not set."""

        def value(found: re.Match[str]) -> str:
            if not (secret := os.environ.get(found[1], "").strip()):
                raise ValueError(f"{found[1]} is not set in the server's environment")
            # As a password or a parameter it is one word, whatever characters it holds.
            before, after = self.written[: found.start()], self.written[found.end() :]
            is_word = before.endswith("=") or after.startswith("@")
            return quote(secret, safe="") if is_word else secret

        return _VARIABLE.sub(value, self.written)

    def scrubbed(self, text: str) -> str:
        """Take the secrets, and any part of one, out of what a library or a server has said."""
        secrets = [os.environ.get(name, "").strip() for name in variables(self.written)]
        secrets += [found[2] or found[4] for found in _CREDENTIAL.finditer(self.written)]
        pieces = {
            piece
            for secret in secrets
            for piece in (secret, quote(secret, safe=""), *re.findall(r"[\w.-]{4,}", secret))
            if piece and not _VARIABLE.fullmatch(secret)
        }
        for piece in sorted(pieces, key=len, reverse=True):
            text = re.sub(re.escape(piece), HIDDEN, text, flags=re.IGNORECASE)
        return text
