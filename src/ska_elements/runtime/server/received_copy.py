"""Makes ZeroMQ copy the events that it receives, so that a backlog takes little memory.

It reads a socket into a buffer, and a message keeps that whole buffer until it is handled. Events
mostly arrive one or two at a time, so each that waits for Tango's thread would hold several pages.
The option against that must be set before a context's first socket is made, and cppTango has no way
to. We give it this in place of `zmq_ctx_new`:

    void *new_context(void)
    {
        void *context = zmq_ctx_new();
        zmq_ctx_set(context, ZMQ_ZERO_COPY_RECV, 0);
        return context;
    }

It cannot be Python. It runs under cppTango's lock on the event consumer, for which other threads
wait while they hold the GIL.
"""

import logging

from ska_elements.runtime import linkage

CALLS = {"new": "zmq_ctx_new", "set": "zmq_ctx_set"}
LISTINGS = {
    "x86_64": """
        f30f1efa       endbr64
        53             push rbx
        ff15e5ffffff   call [rip+new]
        4889c3         mov rbx, rax
        4889c7         mov rdi, rax
        be0a000000     mov esi, 10
        31d2           xor edx, edx
        ff15daffffff   call [rip+set]
        4889d8         mov rax, rbx
        5b             pop rbx
        c3             ret
    """,
    "aarch64": """
        5f2403d5       bti c
        fd7bbea9       stp x29, x30, [sp, -32]!
        50ffff58       ldr x16, new
        00023fd6       blr x16
        e00b00f9       str x0, [sp, 16]
        41018052       mov w1, 10
        02008052       mov w2, 0
        f0feff58       ldr x16, set
        00023fd6       blr x16
        e00b40f9       ldr x0, [sp, 16]
        fd7bc2a8       ldp x29, x30, [sp], 32
        c0035fd6       ret
    """,
}

_log = logging.getLogger(__name__)


def copy_received_events() -> None:
    """Call this once, before the process's first subscription."""
    try:
        linkage.redirect("zmq_ctx_new", linkage.load_function(CALLS, LISTINGS))
    except OSError as error:
        _log.error("a backlog of events can take gigabytes in this server: %s", error)
