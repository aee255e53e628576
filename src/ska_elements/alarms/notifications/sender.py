"""Delivers through Apprise, each message on a thread of its own, so that no alarm waits."""

import importlib.util
import logging
import re
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from ska_elements.alarms.notifications.address import Address, variables, with_variables_as
from ska_elements.alarms.notifications.message import Message
from ska_elements.alarms.notifications.outbox import Outcome
from ska_elements.alarms.notifications.routes import parse_route

if TYPE_CHECKING:
    from apprise import NotifyBase

TIMEOUT = 30
EXPOSED = "holds a password or token that anyone can read; write ${NAME}, and set that variable"
_NOT_INSTALLED = """Apprise is not installed; run pip install ".[notify]" in the project's folder"""
_FETCHED = ("http://", "https://")
_loading = threading.Lock()


class ThreadSender:
    """`post` runs a function on the board's thread. Callers keep one delivery under way each."""

    def __init__(self, post: Callable[[Outcome, str], object]) -> None:
        self._post = post

    def verify(self, address: Address, done: Outcome) -> None:
        self._start(address, lambda: _service(address), done)

    def send(self, address: Address, message: Message, done: Outcome) -> None:
        self._start(address, lambda: _send(address, message), done)

    def ping(self, address: Address, message: Message, done: Outcome) -> None:
        def call() -> None:
            if (url := address.resolve()).lower().startswith(_FETCHED):
                from urllib.request import urlopen  # Most handlers never need its memory.

                urlopen(url, timeout=TIMEOUT).close()
            else:
                _send(address, message)

        self._start(address, call, done)

    def _start(self, address: Address, attempt: Callable[[], object], done: Outcome) -> None:
        outcomes = [f"no answer within {TIMEOUT} s"]

        def run() -> None:
            failure = ""
            try:
                attempt()
            except Exception as error:  # Each of Apprise's services has errors of its own.
                failure = " ".join(address.scrubbed(str(error) or repr(error)).split())[:300]
            outcomes.append(failure)

        def watch() -> None:
            # A socket's own timeout does not end a name lookup, or a reply that only trickles.
            thread = threading.Thread(target=run, name="notification", daemon=True)
            thread.start()
            thread.join(TIMEOUT)
            self._post(done, outcomes[-1])

        threading.Thread(target=watch, name="notification timeout", daemon=True).start()


def check_route(text: str) -> list[str]:
    """For `ska-elements check`: raise ValueError for a Notify line that cannot work, or leaks."""
    _check(parse_route(text).to)
    return []


def check_heartbeat(text: str) -> list[str]:
    _check(Address(text), is_fetched=text.lower().startswith(_FETCHED))
    return []


def _check(address: Address, is_fetched: bool = False) -> None:
    if address.exposes_secret:
        raise ValueError(EXPOSED)
    # The variables are set where the server runs, and so may Apprise be installed only there.
    if is_fetched or not importlib.util.find_spec("apprise"):
        return
    try:
        service = _service(Address(with_variables_as(address.written, "1")))
    except ValueError:
        if variables(address.written):
            return  # The real values may make it usable.
        raise
    whole, masked = service.url(), service.url(privacy=True)  # type: ignore[no-untyped-call]
    # Beside a variable, a shorter word that Apprise masks is only an account's name or number.
    words = re.findall(r"[\w-]{12,}", with_variables_as(address.written, " "))
    hides_a_word = any(word in whole and word not in masked for word in words)
    if hides_a_word or (whole != masked and not variables(address.written)):
        raise ValueError(EXPOSED)


def _service(address: Address) -> "NotifyBase":
    url = address.resolve()
    with _loading:
        try:
            import apprise
        except ImportError:
            raise ValueError(_NOT_INSTALLED) from None
        # Their records hold URLs. What matters in them is scrubbed, and becomes the failure.
        for name in ("apprise", "urllib3"):
            logging.getLogger(name).propagate = False
        # With a timeout, Apprise sends from a small pool of threads, which lines that hang fill.
        asset = apprise.AppriseAsset(service_timeout=0)
        service: NotifyBase | None = apprise.Apprise.instantiate(url, asset)
    if service is None:
        hint = "; a webhook is json:// or jsons://" if url.lower().startswith("http") else ""
        raise ValueError(f"has a URL that none of Apprise's services takes{hint}")
    return service


def _send(address: Address, message: Message) -> None:
    service = _service(address)
    import apprise

    result = apprise.Apprise(service).notify(
        message.body,
        message.title,
        apprise.NotifyType.FAILURE if message.is_urgent else apprise.NotifyType.INFO,
        apprise.NotifyFormat.TEXT,
    )
    if not result:
        said = "; ".join(entry.message for entry in result.logs())
        raise OSError(said or f"it was not delivered ({result.status.name.lower()})")
