import ctypes
import platform
import struct
import subprocess

import pytest

from ska_elements.runtime.publish import linkage
from ska_elements.runtime.publish.event_copy import CALLS, LISTINGS, machine_code

POINTER = ctypes.c_void_p


def function(address, result, *arguments):
    return ctypes.CFUNCTYPE(result, *arguments)(address)


def test_the_message_is_a_copy_and_the_original_is_released_at_once():
    addresses = struct.pack("3P", *map(linkage.address_of, CALLS.values()))
    start = linkage.load(addresses + machine_code(platform.machine()))
    init_data = function(start + len(addresses), ctypes.c_int, *[POINTER] * 5)
    message, data, released = (POINTER * 8)(), ctypes.create_string_buffer(b"x" * 9999), []
    release = ctypes.CFUNCTYPE(None, POINTER, POINTER)(lambda *given: released.append(given))
    for callback in (ctypes.cast(release, POINTER), None):
        data.value = b"x" * 9999
        assert init_data(message, data, 9999, callback, 42) == 0
        data.value = b"y" * 9999
        copy = function(linkage.address_of("zmq_msg_data"), POINTER, POINTER)(message)
        assert ctypes.string_at(copy, 9999) == b"x" * 9999
        function(linkage.address_of("zmq_msg_close"), ctypes.c_int, POINTER)(message)
    assert init_data(message, data, 2**62, ctypes.cast(release, POINTER), 43) == -1
    assert released == [(ctypes.addressof(data), 42)]


def test_what_cannot_be_redirected_is_an_error():
    with pytest.raises(OSError, match="has no no_such_function"):
        linkage.redirect("no_such_function", 0)
    with pytest.raises(OSError, match="does not call zmq_proxy"):
        linkage.redirect("zmq_proxy", 0)
    with pytest.raises(OSError, match="x86_64 and aarch64"):
        machine_code("riscv64")


@pytest.mark.system
@pytest.mark.parametrize("processor", LISTINGS)
def test_the_bytes_are_what_the_source_beside_them_assembles_to(processor, tmp_path):
    tools = f"{processor}-linux-gnu-"
    lines = [".intel_syntax noprefix"] if processor == "x86_64" else []
    lines += [f"{label}: .quad 0" for label in CALLS]
    lines += [line.split(maxsplit=1)[1] for line in LISTINGS[processor].strip().splitlines()]
    (tmp_path / "in.s").write_text("\n".join(lines) + "\n")
    for command in ("as in.s -o out.o", "objcopy -O binary -j .text out.o out"):
        subprocess.run((tools + command).split(), cwd=tmp_path, check=True)
    assert (tmp_path / "out").read_bytes() == bytes(8 * len(CALLS)) + machine_code(processor)
