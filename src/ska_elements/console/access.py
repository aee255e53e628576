"""Who may look, and who may act."""

import hmac
import ipaddress
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from ska_elements.model import ElementError
from ska_elements.runtime.server.access import is_this_host

_HOST = re.compile(r"(\[[0-9a-f:.]+\]|[\w.-]+)(:[0-9]{1,5})?", re.ASCII)
_PROXY_HEADERS = ("X-Forwarded-For", "X-Real-IP", "Forwarded", "X-Forwarded-Host", "Via")


@dataclass(frozen=True, slots=True)
class Visitor:
    origin: str
    """Where the browser is, for the record."""
    is_local: bool
    """Whether the browser is on the console's own host."""
    is_proxied: bool


@dataclass(frozen=True, slots=True)
class Policy:
    listen: str
    names: tuple[str, ...] = ()
    """Other names under which browsers reach the console."""
    token: str | None = None
    read_only: bool = False

    def admit(self, peer: str, headers: Mapping[str, str], is_page: bool) -> Visitor:
        """Raise ElementError for a request that another site's page may have made.

        Browsers send Origin with every WebSocket and POST, but not when they load a page.
        """
        authority = headers.get("Host", "").lower()
        match = _HOST.fullmatch(authority)
        host = match[1].strip("[]").removesuffix(".") if match else ""
        if not self._is_ours(host):
            advice = f"; if it is this console's, start it with --allow-host {host}" if host else ""
            raise ElementError("Forbidden", f"this console does not answer to that name{advice}")
        origin = headers.get("Origin", "").lower()
        if (origin or not is_page) and origin not in (
            f"http://{authority}",
            f"https://{authority}",
        ):
            raise ElementError("Forbidden", "only the console's own pages may use it")
        relayed = [headers[name] for name in _PROXY_HEADERS if name in headers]
        # Loopback under another name is a proxy, even one that does not say so.
        is_proxied = bool(relayed) or (is_loopback(peer) and not is_loopback(host))
        place = peer.removeprefix("::ffff:")
        is_local = not is_proxied and is_this_host(place)
        if is_proxied:
            claimed = headers.get("X-Forwarded-For", "").rpartition(",")[2].strip()
            place = f"{claimed if _is_address(claimed) else 'unknown'} through {place}"
        return Visitor(place, is_local, is_proxied)

    def refusal(self, visitor: Visitor) -> str:
        """Why a visitor can only look, or nothing."""
        if self.read_only:
            return "this console was started with --read-only"
        if self.token is None and (visitor.is_proxied or not is_loopback(self.listen)):
            return "a console that other hosts can reach is read-only unless it has a token"
        return ""

    def authorise(self, visitor: Visitor, token: str) -> None:
        """Raise ElementError unless the visitor may act."""
        if refusal := self.refusal(visitor):
            raise ElementError("Forbidden", refusal)
        given = token.strip().encode(errors="replace")
        if self.token is not None and not hmac.compare_digest(given, self.token.encode()):
            raise ElementError("Forbidden", "the token is wrong")

    def _is_ours(self, host: str) -> bool:
        if is_loopback(host) or host in (name.lower() for name in (self.listen, *self.names)):
            return True
        # Another site can point a name of its own at us, but an address is never its own.
        own = _is_address(host) or host == socket.gethostname().lower()
        return own and not is_loopback(self.listen)


def is_loopback(host: str) -> bool:
    return host == "localhost" or (_is_address(host) and ipaddress.ip_address(host).is_loopback)


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return "%" not in host
