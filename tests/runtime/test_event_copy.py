import contextlib
import ctypes
import subprocess
import time

import pytest

from ska_elements.runtime import linkage
from ska_elements.runtime.publish import event_copy
from ska_elements.runtime.server import received_copy
from ska_elements.runtime.subscribe import pause

POINTER = ctypes.c_void_p
ZMQ_ZERO_COPY_RECV = 10


def function(address, result, *arguments):
    return ctypes.CFUNCTYPE(result, *arguments)(address)


def test_the_message_is_a_copy_and_the_original_is_released_at_once():
    start = linkage.load_function(event_copy.CALLS, event_copy.LISTINGS)
    init_data = function(start, ctypes.c_int, *[POINTER] * 5)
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


def test_a_context_is_made_that_copies_what_it_receives():
    ours = linkage.load_function(received_copy.CALLS, received_copy.LISTINGS)
    get = function(linkage.address_of("zmq_ctx_get"), ctypes.c_int, POINTER, ctypes.c_int)
    for new, lends in ((linkage.address_of("zmq_ctx_new"), 1), (ours, 0)):
        context = function(new, POINTER)()
        assert get(context, ZMQ_ZERO_COPY_RECV) == lends
        function(linkage.address_of("zmq_ctx_term"), ctypes.c_int, POINTER)(context)


def test_only_a_sleep_of_a_millisecond_is_left_out():
    start = linkage.load_function(pause.CALLS, pause.LISTINGS)
    sleep, timespec = function(start, ctypes.c_int, POINTER, POINTER), ctypes.c_long * 2

    def shortest(*length):
        times = []
        for _ in range(200):
            began = time.monotonic()
            assert sleep(timespec(*length), None) == 0
            times.append(time.monotonic() - began)
        return min(times)

    assert shortest(0, 1_000_000) < 0.001 <= shortest(0, 1_000_001)
    assert sleep(timespec(-1, 1_000_000), None) == -1


@pytest.mark.forked
def test_tango_sleeps_as_before_once_the_last_run_of_subscriptions_has_ended():
    def is_replaced():
        with contextlib.suppress(OSError):
            return not linkage.Redirection("nanosleep", 0)
        return True

    assert not is_replaced()
    with pause.one_pause():
        with pytest.raises(ConnectionError), pause.one_pause():
            raise ConnectionError
        assert is_replaced()
    assert not is_replaced()


def test_what_cannot_be_redirected_is_an_error():
    with pytest.raises(OSError, match="has no no_such_function"):
        linkage.redirect("no_such_function", 0)
    with pytest.raises(OSError, match="does not call zmq_proxy"):
        linkage.redirect("zmq_proxy", 0)
    with pytest.raises(OSError, match="x86_64 and aarch64"):
        linkage.machine_code(event_copy.LISTINGS, "riscv64")


@pytest.mark.system
@pytest.mark.parametrize("processor", event_copy.LISTINGS)
@pytest.mark.parametrize("module", [event_copy, received_copy, pause])
def test_the_bytes_are_what_the_source_beside_them_assembles_to(module, processor, tmp_path):
    tools, calls, listings = f"{processor}-linux-gnu-", module.CALLS, module.LISTINGS
    lines = [".intel_syntax noprefix"] if processor == "x86_64" else []
    lines += [f"{label}: .quad 0" for label in calls]
    lines += [line.split(maxsplit=1)[1] for line in listings[processor].strip().splitlines()]
    (tmp_path / "in.s").write_text("\n".join(lines) + "\n")
    for command in ("as in.s -o out.o", "objcopy -O binary -j .text out.o out"):
        subprocess.run((tools + command).split(), cwd=tmp_path, check=True)
    code = linkage.machine_code(listings, processor)
    assert (tmp_path / "out").read_bytes() == bytes(8 * len(calls)) + code
