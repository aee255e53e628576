"""The seam between messages and bytes, and the one codec that we ship.

The specification leaves the bytes to the Serialise library, which is not published. Ours are
not Serialise's.
"""

import pkgutil
import struct
from typing import Any, Protocol, runtime_checkable

import msgpack
import numpy as np

ARRAY_TYPES: dict[str, np.dtype[Any]] = {
    "B": np.dtype("int8"),
    "H": np.dtype("int16"),
    "I": np.dtype("int32"),
    "L": np.dtype("int64"),
    "F": np.dtype("float32"),
    "D": np.dtype("float64"),
}
"""Serialise's type codes, which are neither those of `struct` nor those of FITS."""
TYPE_CODES = {dtype: code for code, dtype in ARRAY_TYPES.items()}


class FramingError(ValueError):
    """The bytes are no message. Nothing marks where the next starts, so the connection ends."""


@runtime_checkable
class Codec(Protocol):
    """Turns messages into bytes and back. One instance serves every connection.

    A message is a tuple of `str` (s), `int` (i), `float` (d), one-dimensional NumPy arrays
    (B, H, I, L, F, D) and such tuples.
    """

    def encode(self, message: tuple[Any, ...]) -> bytes:
        """Return everything that goes on the wire for one message."""

    def measure(self, head: memoryview) -> int | None:
        """Return the size of the message that begins these bytes, or None if they do not tell."""

    def decode(self, frame: memoryview) -> tuple[Any, ...]:
        """Read one whole message. The frame is never reused, so arrays may be views of it."""


_PREFIX = struct.Struct("<4sII")
_COUNT = struct.Struct("<I")
_MAGIC = b"SKE1"
_MAX_STRUCTURE = 1 << 20
_MAX_TUPLE = 1 << 16


def _padding(size: int) -> int:
    return -size % 8


class MessagePackCodec:
    """A MessagePack structure followed by the arrays' bytes.

    MessagePack copies whatever it unpacks, so it holds only each array's type and length.
    """

    def encode(self, message: tuple[Any, ...]) -> bytes:
        pieces: list[bytes] = []

        def set_aside(array: Any) -> Any:
            code = TYPE_CODES[array.dtype.newbyteorder("=")]
            pieces.append(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
            pieces.append(bytes(_padding(array.nbytes)))
            return msgpack.ExtType(ord(code), _COUNT.pack(array.size))

        structure = msgpack.packb(message, default=set_aside)
        prefix = _PREFIX.pack(_MAGIC, len(structure), sum(map(len, pieces)))
        return b"".join([prefix, structure, bytes(_padding(len(prefix) + len(structure))), *pieces])

    def measure(self, head: memoryview) -> int | None:
        if not _MAGIC.startswith(start := bytes(head[:4])):
            raise FramingError(f"a message starts with {start!r}, not {_MAGIC!r}")
        if len(head) < _PREFIX.size:
            return None
        _, structure, arrays = _PREFIX.unpack_from(head)
        if structure > _MAX_STRUCTURE:
            raise FramingError(f"a structure of {structure} bytes is over {_MAX_STRUCTURE}")
        return int(_PREFIX.size + structure + _padding(_PREFIX.size + structure) + arrays)

    def decode(self, frame: memoryview) -> tuple[Any, ...]:
        end = _PREFIX.size + _PREFIX.unpack_from(frame)[1]
        offset = end + _padding(end)

        def take_array(code: int, count: bytes) -> Any:
            nonlocal offset
            if code < 0 or chr(code) not in ARRAY_TYPES or len(count) != _COUNT.size:
                raise ValueError(f"extension type {code} of {len(count)} bytes is no array")
            dtype = ARRAY_TYPES[chr(code)].newbyteorder("<")
            array = np.frombuffer(frame, dtype, _COUNT.unpack(count)[0], offset)
            offset += array.nbytes + _padding(array.nbytes)
            return array

        try:
            message = msgpack.unpackb(
                frame[_PREFIX.size : end],
                use_list=False,
                ext_hook=take_array,
                unicode_errors="replace",
                max_array_len=_MAX_TUPLE,
                max_map_len=0,
            )
        except msgpack.StackError:
            raise FramingError("a message is too deeply nested") from None
        except ValueError as error:
            raise FramingError(f"a message cannot be unpacked: {error!r:.200}") from None
        if offset != len(frame):
            raise FramingError(f"a message of {len(frame)} bytes accounts for {offset}")
        if not isinstance(message, tuple):
            raise FramingError("a message is not a tuple")
        return message


def load_codec(name: str) -> Codec:
    """Make the codec that is named `msgpack` or `package.module:Class`."""
    if name.lower() == "msgpack":
        return MessagePackCodec()
    if ":" not in name:
        raise ValueError(f'"{name}" is neither msgpack nor of the form package.module:Class')
    try:
        kind = pkgutil.resolve_name(name)
        # Checked before it is called, so that a property cannot run just any function.
        if isinstance(kind, type) and issubclass(kind, Codec):
            return kind()
    except Exception as error:  # a site's module may fail in any way
        raise ValueError(f'"{name}" cannot be loaded: {error}') from None
    raise ValueError(f'"{name}" is not a class with the methods encode, measure and decode')
