"""Makes cppTango copy large events, so that no push waits for a subscriber.

It copies a small event into ZeroMQ's queues and returns. An array of 2,048 elements or more it
only lends, with `zmq_msg_init_data`, and it waits until every subscriber's socket has taken all of
it. PyTango holds the GIL meanwhile, so one stopped client would stop the whole process.

We give cppTango this in place of that function:

    int init_data(zmq_msg_t *message, void *data, size_t size, zmq_free_fn *release, void *hint)
    {
        int error = zmq_msg_init_size(message, size);
        if (error) return error;
        memcpy(zmq_msg_data(message), data, size);
        if (release) release(data, hint);
        return 0;
    }

It cannot be Python. It runs under cppTango's lock on pushing, for which other threads wait while
they hold the GIL. It is here as machine code so that installing needs no compiler.
"""

import functools
import logging

from ska_elements.runtime import linkage

CALLS = {"init_size": "zmq_msg_init_size", "msg_data": "zmq_msg_data", "copy": "memcpy"}
LISTINGS = {
    "x86_64": """
        f30f1efa           endbr64
        53                 push rbx
        4154               push r12
        4155               push r13
        4156               push r14
        4157               push r15
        4889fb             mov rbx, rdi
        4989f4             mov r12, rsi
        4989d5             mov r13, rdx
        4989ce             mov r14, rcx
        4d89c7             mov r15, r8
        4c89ee             mov rsi, r13
        ff15c3ffffff       call [rip+init_size]
        85c0               test eax, eax
        7528               jnz done
        4889df             mov rdi, rbx
        ff15beffffff       call [rip+msg_data]
        4889c7             mov rdi, rax
        4c89e6             mov rsi, r12
        4c89ea             mov rdx, r13
        ff15b7ffffff       call [rip+copy]
        4d85f6             test r14, r14
        7409               jz ok
        4c89e7             mov rdi, r12
        4c89fe             mov rsi, r15
        41ffd6             call r14
        31c0         ok:   xor eax, eax
        415f         done: pop r15
        415e               pop r14
        415d               pop r13
        415c               pop r12
        5b                 pop rbx
        c3                 ret
    """,
    "aarch64": """
        5f2403d5           bti c
        fd7bbca9           stp x29, x30, [sp, -64]!
        e00701a9           stp x0, x1, [sp, 16]
        e20f02a9           stp x2, x3, [sp, 32]
        e41b00f9           str x4, [sp, 48]
        e10302aa           mov x1, x2
        90feff58           ldr x16, init_size
        00023fd6           blr x16
        80010035           cbnz w0, done
        e00b40f9           ldr x0, [sp, 16]
        50feff58           ldr x16, msg_data
        00023fd6           blr x16
        e18b41a9           ldp x1, x2, [sp, 24]
        30feff58           ldr x16, copy
        00023fd6           blr x16
        f08742a9           ldp x16, x1, [sp, 40]
        700000b4           cbz x16, ok
        e00f40f9           ldr x0, [sp, 24]
        00023fd6           blr x16
        00008052     ok:   mov w0, 0
        fd7bc4a8     done: ldp x29, x30, [sp], 64
        c0035fd6           ret
    """,
}

_log = logging.getLogger(__name__)


@functools.cache
def copy_large_events() -> None:
    """Put the function in place, or warn that it cannot be."""
    try:
        linkage.redirect("zmq_msg_init_data", linkage.load_function(CALLS, LISTINGS))
    except OSError as error:
        _log.error("a stalled subscriber of a large array can freeze this server: %s", error)
