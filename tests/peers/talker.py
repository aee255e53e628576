"""Devices that log what they are told to: one of ours, and one in plain PyTango."""

import logging

from tango.server import Device, command

from ska_elements.devices import ElementDevice, serve
from ska_elements.runtime.logging import defaults

_log = logging.getLogger(__name__)


class Talker(ElementDevice):
    @command(dtype_in=(str,), doc_in="A level, then messages.")
    def Say(self, words):
        for message in words[1:]:
            self.log.log(getattr(logging, words[0]), "%s", message)

    @command(dtype_in=int)
    def Flood(self, count):
        for number in range(count):
            self.log.warning("flood %d %s", number, "x" * 2000)

    @command
    def UseModuleLogger(self):
        _log.info("in a command, at 5 \u03a9")
        self.worker.soon(_log.info, "on the worker")
        logging.getLogger("some.library").info("chatter")
        try:
            {}["key"]
        except KeyError:
            _log.exception("it failed")


class PlainTalker(Device):
    @command(dtype_in=(str,), doc_in="A stream, then a message.")
    def Say(self, words):
        getattr(self, f"{words[0]}_stream")(words[1])

    @command(dtype_in=(str,))
    def Log(self, fields):
        """As a LogViewer takes it."""
        print("viewer:", *fields[1:4], flush=True)


if __name__ == "__main__":
    defaults.REFRESH_PERIOD = 0.5
    serve(Talker, PlainTalker, name="ElementServer")
