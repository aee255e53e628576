"""Stand-ins for devices built on ska-tango-base, in plain PyTango.

They follow the interface of release 1.3.2, and the `Old` ones that of 1.1.0, which has only
version 1 of the long-running protocol. They are not SKA's code. For tests they add `delay` (how
long a command takes), `stubborn` (it ignores aborts), `failing` (its result is FAILED),
`completed` (the commands that ran to their end) and `SimulateObsFault`.
"""

import enum
import json
import queue
import random
import sys
import threading
import time

import tango
from tango import DevState
from tango.server import Device, attribute, command, run

AdminMode = enum.IntEnum("AdminMode", "ONLINE OFFLINE ENGINEERING NOT_FITTED RESERVED", start=0)
HealthState = enum.IntEnum("HealthState", "OK DEGRADED FAILED UNKNOWN", start=0)
ObsState = enum.IntEnum(
    "ObsState",
    "EMPTY RESOURCING IDLE CONFIGURING READY SCANNING ABORTING ABORTED RESETTING FAULT RESTARTING",
    start=0,
)
Status = enum.IntEnum(
    "Status", "STAGING QUEUED IN_PROGRESS ABORTED NOT_FOUND COMPLETED REJECTED FAILED", start=0
)
OK, STARTED, QUEUED, FAILED, UNKNOWN, REJECTED, NOT_ALLOWED, ABORTED = range(8)
REPLY = {"dtype_out": "DevVarLongStringArray"}

# Allowed in, passes through, ends in.
OBS_TABLE = {
    "AssignResources": ("EMPTY IDLE", "RESOURCING", "IDLE"),
    "ReleaseResources": ("EMPTY IDLE", "RESOURCING", "IDLE"),
    "ReleaseAllResources": ("EMPTY IDLE", "RESOURCING", "EMPTY"),
    "Configure": ("IDLE READY", "CONFIGURING", "READY"),
    "Scan": ("READY", "", "SCANNING"),
    "EndScan": ("SCANNING", "", "READY"),
    "End": ("IDLE READY", "", "IDLE"),
    "Abort": ("RESOURCING IDLE CONFIGURING READY SCANNING RESETTING", "ABORTING", "ABORTED"),
    "ObsReset": ("ABORTED FAULT", "RESETTING", "IDLE"),
    "Restart": ("ABORTED FAULT", "RESTARTING", "EMPTY"),
}


def kept(name, dtype, writable=False, **options):
    """An attribute whose value is in `values`, with change events."""
    if writable:
        options |= {"fset": lambda device, value: device.show(name, value)}
    sizes = {"max_dim_x": 1000} if isinstance(dtype, tuple) else {}
    return attribute(
        name=name,
        dtype=dtype,
        fget=lambda device: device.values[name],
        change_event_implemented=True,
        change_event_detect=False,
        **sizes,
        **options,
    )


class OldController(Device):
    healthState = kept("healthState", HealthState, writable=True)
    commandedState = kept("commandedState", str)
    versionId = kept("versionId", str)
    longRunningCommandStatus = kept("longRunningCommandStatus", (str,))
    longRunningCommandProgress = kept("longRunningCommandProgress", (str,))
    longRunningCommandResult = kept("longRunningCommandResult", (str,))
    delay = kept("delay", float, writable=True)
    stubborn = kept("stubborn", bool, writable=True)
    failing = kept("failing", bool, writable=True)
    completed = kept("completed", (str,))

    def init_device(self):
        super().init_device()
        self.values = {
            "adminMode": AdminMode.OFFLINE,
            "healthState": HealthState.OK,
            "commandedState": "None",
            "versionId": "1.1.0",
            "longRunningCommandStatus": [],
            "longRunningCommandProgress": [],
            "longRunningCommandResult": ["", ""],
            "delay": 0.05,
            "stubborn": False,
            "failing": False,
            "completed": [],
        }
        self.statuses, self.aborts, self.jobs = {}, {}, queue.SimpleQueue()
        self.set_change_event("State", True, False)
        self.set_state(DevState.DISABLE)
        threading.Thread(target=self.serve, args=(self.jobs,), daemon=True).start()

    @attribute(
        dtype=AdminMode,
        memorized=True,
        hw_memorized=True,
        change_event_implemented=True,
        change_event_detect=False,
    )
    def adminMode(self):
        return self.values["adminMode"]

    @adminMode.write
    def adminMode(self, mode):
        self.show("adminMode", mode)
        if mode not in (AdminMode.ONLINE, AdminMode.ENGINEERING):
            self.go(DevState.DISABLE)
        elif self.get_state() == DevState.DISABLE:
            self.go(DevState.OFF)

    @command(**REPLY)
    def On(self):
        return self.power("On", DevState.ON)

    @command(**REPLY)
    def Off(self):
        return self.power("Off", DevState.OFF)

    @command(**REPLY)
    def Standby(self):
        return self.power("Standby", DevState.STANDBY)

    @command(**REPLY)
    def AbortCommands(self):
        self.abort_all()
        return self.submit("AbortCommands", code=STARTED)

    @command(**REPLY)
    def Abort(self):
        self.abort_all()
        return self.submit("Abort", code=STARTED)

    @command(dtype_in=str, dtype_out=str)
    def CheckLongRunningCommandStatus(self, uid):
        return self.statuses.get(uid, Status.NOT_FOUND).name

    @command(dtype_out=(str,))
    def GetVersionInfo(self):
        return [f"{type(self).__name__}, a stand-in, {self.values['versionId']}"]

    def show(self, name, value):
        self.values[name] = value
        self.push_change_event(name, value)

    def go(self, state):
        self.set_state(state)
        self.push_change_event("State")

    def power(self, name, state):
        if self.get_state() == state:
            return [REJECTED], [f"Device is already in {state} state."]
        if self.get_state() == DevState.DISABLE:
            raise RuntimeError(f"Command {name} not allowed when the device is in DISABLE state")
        begin = lambda: self.show("commandedState", str(state))  # noqa: E731
        return self.submit(name, begin, lambda: self.go(state))

    def abort_all(self):
        for abort in self.aborts.values() if not self.values["stubborn"] else ():
            abort.set()

    def submit(self, name, begin=lambda: None, end=lambda: None, code=QUEUED):
        uid = f"{time.time()}_{random.getrandbits(48)}_{name}"
        self.aborts[uid] = threading.Event()
        self.report(uid, Status.STAGING)
        self.report(uid, Status.QUEUED)
        self.jobs.put((uid, name, begin, end))
        return [code], [uid]

    def serve(self, jobs):
        with tango.EnsureOmniThread():
            while True:
                self.carry_out(*jobs.get())

    def carry_out(self, uid, name, begin, end):
        abort, is_abort = self.aborts[uid], name.startswith("Abort")
        with tango.AutoTangoMonitor(self):
            if not abort.is_set():
                self.report(uid, Status.IN_PROGRESS)
                begin()
        abort.wait(0.05 if is_abort else self.values["delay"])
        with tango.AutoTangoMonitor(self):
            if abort.is_set():
                self.report(uid, Status.ABORTED, [ABORTED, "Command has been aborted"])
            elif self.values["failing"]:
                self.report(uid, Status.COMPLETED, [FAILED, f"{name} went wrong"])
            else:
                end()
                self.show("completed", [*self.values["completed"], name][-1000:])
                self.report(uid, Status.COMPLETED, [OK, f"{name} command completed OK"])

    def report(self, uid, status, result=None):
        self.statuses[uid] = status
        if result:
            self.show("longRunningCommandResult", [uid, json.dumps(result)])
        pairs = [word for each, at in self.statuses.items() for word in (each, at.name)]
        self.show("longRunningCommandStatus", pairs[-100:])


class OldSubarray(OldController):
    obsState = kept("obsState", ObsState)

    def init_device(self):
        super().init_device()
        self.values["obsState"], self.resources = ObsState.EMPTY, set()

    @command(dtype_in=str, **REPLY)
    def AssignResources(self, text):
        names = json.loads(text)["resources"]
        return self.observe("AssignResources", lambda: self.resources.update(names))

    @command(dtype_in=str, **REPLY)
    def ReleaseResources(self, text):
        names = json.loads(text)["resources"]
        return self.observe("ReleaseResources", lambda: self.resources.difference_update(names))

    @command(**REPLY)
    def ReleaseAllResources(self):
        return self.observe("ReleaseAllResources", self.resources.clear)

    @command(dtype_in=str, **REPLY)
    def Configure(self, text):
        json.loads(text)
        return self.observe("Configure")

    @command(dtype_in=str, **REPLY)
    def Scan(self, text):
        json.loads(text)
        return self.observe("Scan")

    @command(**REPLY)
    def EndScan(self):
        return self.observe("EndScan")

    @command(**REPLY)
    def End(self):
        return self.observe("End")

    @command(**REPLY)
    def Abort(self):
        return self.observe("Abort")

    @command(**REPLY)
    def ObsReset(self):
        return self.observe("ObsReset")

    @command(**REPLY)
    def Restart(self):
        return self.observe("Restart", self.resources.clear)

    @command
    def SimulateObsFault(self):
        self.show("obsState", ObsState.FAULT)

    def observe(self, name, effect=lambda: None):
        allowed, during, goal = OBS_TABLE[name]
        if (state := ObsState(self.values["obsState"]).name) not in allowed.split():
            raise RuntimeError(f"{name} command not permitted in observation state {state}")

        def begin():
            if during:
                self.show("obsState", ObsState[during])

        def end():
            effect()
            self.show("obsState", ObsState[goal if self.resources or goal != "IDLE" else "EMPTY"])

        if name == "Abort":
            self.abort_all()
        return self.submit(name, begin, end, STARTED if name == "Abort" else QUEUED)


class SkaController(OldController):
    lrcProtocolVersions = kept("lrcProtocolVersions", (int,))
    lrcQueue = kept("lrcQueue", (str,))
    lrcExecuting = kept("lrcExecuting", (str,))
    lrcFinished = kept("lrcFinished", (str,))
    _lrcEvent = kept("_lrcEvent", (str,))

    def init_device(self):
        super().init_device()
        self.values |= {name: [] for name in ("lrcQueue", "lrcExecuting", "lrcFinished")}
        self.values |= {"lrcProtocolVersions": [1, 2], "_lrcEvent": [], "versionId": "1.3.2"}

    def report(self, uid, status, result=None):
        super().report(uid, status, result)
        outcome = {"result": result} if result else {}
        if result:
            entry = {"uid": uid, "name": uid.split("_")[2], "status": status.name, **outcome}
            self.show("lrcFinished", [*self.values["lrcFinished"], json.dumps(entry)][-100:])
        for name, wanted in (("lrcExecuting", Status.IN_PROGRESS), ("lrcQueue", Status.QUEUED)):
            uids = [each for each, at in self.statuses.items() if at is wanted]
            self.show(name, [json.dumps({"uid": u, "name": u.split("_")[2]}) for u in uids])
        self.push_change_event("_lrcEvent", [uid, json.dumps({"status": status, **outcome})])


class SkaSubarray(OldSubarray, SkaController):
    pass


CLASSES = (SkaController, SkaSubarray, OldController, OldSubarray)

if __name__ == "__main__":
    run(CLASSES, args=["SkaChild", *sys.argv[1:]])
