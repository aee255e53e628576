"""Header cards, and text made fit for FITS.

Astropy formats and parses every card. Ten lines need thousands of cards a second, nearly all
of them the same as before, so its answers are cached.
"""

import functools
import math
import re
import warnings
import zlib
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

BLOCK = 2880
CARD = 80

Card = tuple[str, Any]

_UNSAFE = re.compile(r"[^ -~]+|%(?=[0-9A-Fa-f]{2})|^ | $")
_WCS_NUMBER = re.compile(r"(CRPIX|CRVAL|CDELT|CROTA)[1-9]|(CD|PC)[1-9]_[1-9]")
_WCS_TEXT = re.compile(r"(CTYPE|CUNIT|CNAME)[1-9]|WCSNAME")
_STRUCTURAL = re.compile(
    r"(T[A-Z]+|NAXIS|SMPRATE)[0-9]+|SIMPLE|XTENSION|BITPIX|NAXIS|[PG]COUNT|TFIELDS|THEAP|END|"
    r"EXT[A-Z]+|GROUPS|Z[A-Z]+|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|COMMENT|HISTORY|CONTINUE|"
    r"HIERARCH|DATE.*|UTC-NOM|TBL_VER|(SEC_)?CLID|REFSTRM|TEXTENC|META.*"
)


def escape(text: str) -> str:
    """Percent-encode what FITS forbids or would lose, so that `unquote` gives the text back."""
    return _UNSAFE.sub(lambda match: quote(match[0], errors="replace"), text)


def fit(text: str, width: int = 68) -> str:
    """Escape a name. One that is then too wide is cut, and ends in a checksum to keep it apart."""
    escaped = escape(text)
    if len(escaped) + escaped.count("'") <= width:
        return escaped
    start = escaped.replace("'", "%27")[: width - 9]
    return f"{start}~{zlib.crc32(escaped.encode()):08x}"


def timestamp(utc: float) -> str:
    """Give `yyyy-mm-ddThh:mm:ss.sss`."""
    return datetime.fromtimestamp(utc, UTC).isoformat(timespec="milliseconds")[:23]


def metadata_cards(metadata: Iterable[tuple[str, str]]) -> list[Card]:
    """Turn an image's metadata into cards that can neither break a table nor redefine it."""
    cards: dict[str, Any] = {}
    for keyword, text in metadata:
        name = re.sub(r"[^A-Z0-9_-]", "_", keyword.strip().upper())[:24]
        if _WCS_NUMBER.fullmatch(name) and (number := _number(text)) is not None:
            cards[name] = number
        elif _WCS_TEXT.fullmatch(name):
            cards[name] = fit(text)
        else:
            # The standard fixes the type of many keywords, but not of those behind HIERARCH.
            name = f"META_{name}" if not name or _STRUCTURAL.fullmatch(name) else name
            cards[f"HIERARCH {name}"] = fit(text, 66 - len(name))
    return list(cards.items())


def _number(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


@functools.lru_cache(maxsize=16384, typed=True)
def format_card(keyword: str, value: Any) -> bytes:
    from astropy.io import fits

    if len(keyword) > 8 and not keyword.startswith("HIERARCH "):
        keyword = f"HIERARCH {keyword}"
    if isinstance(value, str) and re.search(r":\s*[-+.0-9]", value):
        # Astropy would take text such as "a: 1" for a keyword with a record as its value.
        card = fits.Card(keyword, "")
        card.value = value
    else:
        card = fits.Card(keyword, value)
    return str(card.image).encode("ascii")


def format_header(cards: Iterable[Card]) -> bytes:
    text = b"".join([format_card(*card) for card in cards]) + b"END".ljust(CARD)
    return text + b" " * (-len(text) % BLOCK)


@functools.lru_cache(maxsize=16384)
def parse_card(image: bytes) -> Card:
    """Read one card with its CONTINUE cards. The value is None if there is none to be read."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        try:
            card = fits.Card.fromstring(image.decode("latin-1"))
            keyword, value = card.rawkeyword, card.rawvalue
        except (fits.VerifyError, ValueError):
            return "", None
    return keyword.upper(), value if isinstance(value, str | int | float) else None
