"""Subclasses as element teams write them, with and without `super()`. Also serves `slow`'s."""

from tango.server import command

from ska_elements import devices
from ska_elements.devices import ElementDevice, KatcpBridge, long_running, serve
from ska_elements.model import AlreadyDone, State
from tests.peers.rig import Rig
from tests.peers.slow import Slow


class Forgetful:
    def start(self, stack):
        self.calls = ["start"]
        self._phase = self._tasks = self._display = "its own"

    def activate(self, stack):
        self.calls.append("activate")

    @command(dtype_out=(str,))
    def Calls(self):
        return self.calls


OURS = ("KatcpBridge", "ElementMaster", "Subarray", "Capability", "Logger", "TelModel")
OURS += ("AlarmHandler", "Archiver")
FORGETFUL = [
    type(ElementDevice)(f"Forgetful{name}", (Forgetful, getattr(devices, name)), {})
    for name in OURS
]


class Careful(KatcpBridge):
    """Prepares something that the base class needs, and then calls it."""

    def activate(self, stack):
        self.calls = ["before"]
        super().activate(stack)
        KatcpBridge.activate(self, stack)
        self.calls.append("after")

    def simulated_client(self):
        self.calls.append("base")
        return super().simulated_client()

    @command
    def Greet(self):
        self.call_instrument("echo", "hello")

    @command(dtype_out=(str,))
    def Calls(self):
        return self.calls


class LikeSka(Slow):
    replies_as_ska = True

    def _refuse_if_on(self):
        if self.get_state() == State.ON:
            raise AlreadyDone("Device is already in ON state.")

    def _command_started(self, name):
        self.publish("serialNumber", name)

    @long_running(check=_refuse_if_on)
    def On(self, task):
        self.set_state(State.ON)


if __name__ == "__main__":
    serve(*FORGETFUL, Careful, LikeSka, Slow, Rig, name="ElementServer")
