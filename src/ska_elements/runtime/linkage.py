"""Replaces a function that cppTango calls, for the few faults that no setting or method avoids.

cppTango calls functions, its own included, through a table of addresses that the dynamic linker
fills. Another address put there has the effect of LD_PRELOAD, for that library in this process.
"""

import ctypes
import mmap
import os
import platform
import struct
import threading
from collections.abc import Callable
from pathlib import Path

import tango  # noqa: F401  # It loads the library.

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
_libc.mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_ADDRESS = struct.Struct("P")
_writing = threading.Lock()
"""Or one thread could protect a page that another is about to write to."""


def address_of(symbol: str) -> int:
    """Find a function of cppTango or of a library that it uses. Raises OSError."""
    library = ctypes.CDLL(_mappings()[0][3])
    try:
        return ctypes.cast(library[symbol], ctypes.c_void_p).value or 0
    except AttributeError:
        raise OSError(f"cppTango has no {symbol}") from None


class Redirection:
    """Another address for cppTango to call, which must stay valid for good. Raises OSError."""

    def __init__(self, symbol: str, replacement: int) -> None:
        self._original, self._replacement = address_of(symbol), replacement
        self._slots = []
        for start, end, access, _ in _mappings():
            if not access.startswith(("r--", "rw-")):
                continue
            content = ctypes.string_at(start, end - start)
            offset = -1
            while (offset := content.find(_ADDRESS.pack(self._original), offset + 1)) >= 0:
                if offset % _ADDRESS.size == 0:
                    self._slots.append((start + offset, "w" in access))
        if not self._slots:
            raise OSError(f"this build of cppTango does not call {symbol} through its table")

    def apply(self) -> None:
        self._point_at(self._replacement)

    def undo(self) -> None:
        self._point_at(self._original)

    def _point_at(self, address: int) -> None:
        with _writing:
            for slot, writable in self._slots:
                _store(slot, address, writable)


def redirect(symbol: str, replacement: int) -> Callable[[], None]:
    """Apply a `Redirection`, and return a function that undoes it."""
    (redirection := Redirection(symbol, replacement)).apply()
    return redirection.undo


def disable(symbol: str) -> Callable[[], None]:
    """As `redirect`, to a function that does nothing. It suits one that returns nothing.

    That cannot be Python: it runs under locks for which other threads wait while they hold the GIL.
    """
    return redirect(symbol, address_of("getpid"))


def load_function(calls: dict[str, str], listings: dict[str, str]) -> int:
    """Load a function that is written in machine code, and give its address. Raises OSError.

    `listings` has it for each processor: on each line an instruction's bytes, then its source.
    `calls` has the functions whose addresses come just ahead of the code, by their labels in it.
    """
    addresses = b"".join(_ADDRESS.pack(address_of(symbol)) for symbol in calls.values())
    return _load(addresses + machine_code(listings, platform.machine())) + len(addresses)


def machine_code(listings: dict[str, str], processor: str) -> bytes:
    """A function's bytes. Raises OSError."""
    if processor not in listings or _ADDRESS.size != 8:
        raise OSError(f"only 64-bit programs on {' and '.join(listings)} are provided for")
    lines = listings[processor].strip().splitlines()
    return bytes.fromhex("".join(line.split()[0] for line in lines))


def _load(code: bytes) -> int:
    """Put machine code into memory that is executable and never writable. Raises OSError."""
    with open(os.memfd_create("ska-elements"), "wb", buffering=0) as file:
        file.write(code)
        access = mmap.PROT_READ | mmap.PROT_EXEC
        address: int = _libc.mmap(None, len(code), access, mmap.MAP_PRIVATE, file.fileno(), 0)
        if address == ctypes.c_void_p(-1).value:
            raise OSError(f"executable memory is refused: {os.strerror(ctypes.get_errno())}")
    return address


def _mappings() -> list[tuple[int, int, str, str]]:
    found = []
    for line in os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines():
        span, access, *_, path = line.split(maxsplit=5)
        if Path(path).name.startswith(("libtango.", "libtango-")):
            start, end = (int(part, 16) for part in span.split("-"))
            found.append((start, end, access, path))
    if not found:
        raise OSError("cppTango is not a shared library here")
    return found


def _store(slot: int, address: int, writable: bool) -> None:
    page = slot - slot % mmap.PAGESIZE
    if not writable and _libc.mprotect(page, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_WRITE):
        raise OSError(f"cppTango's table cannot be written: {os.strerror(ctypes.get_errno())}")
    ctypes.c_void_p.from_address(slot).value = address
    if not writable:
        _libc.mprotect(page, mmap.PAGESIZE, mmap.PROT_READ)
