"""The bridge to the MROI delay lines."""

import re
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from typing import Any, ClassVar

from ska_elements.devices.bridge.device import Bridge, impossible_actions
from ska_elements.parsing import values
from ska_elements.protocols import Client
from ska_elements.protocols.delayline.client import DelayLineClient
from ska_elements.protocols.delayline.codec import load_codec
from ska_elements.protocols.delayline.commands import LINES, Numbering, address
from ska_elements.protocols.delayline.operations import OPERATIONS
from ska_elements.protocols.delayline.options import DEFAULT_PORT, Options
from ska_elements.protocols.delayline.replay import ReplayClient
from ska_elements.protocols.delayline.simulator.client import simulated
from ska_elements.protocols.watchdog import silence_timeout
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting

_DEFAULT = Options()


def _data_sink(text: str) -> tuple[str, tuple[str, int]]:
    if not (match := re.fullmatch(r"([^=]+)=(.+):([^:]+)", text)):
        raise ValueError(f'"{text}" is not of the form SUBSYSTEM=HOST:PORT')
    name, host, port = (part.strip() for part in match.groups())
    return address(name), (values.host(host), values.port(port))


class DelayLineBridge(Bridge):
    """Takes the workstation's place: subsystems connect to it, and it records what they send."""

    ListenAddress = setting(values.host, "The address that subsystems connect to.", "127.0.0.1")
    Port = setting(values.port, "The port for status, telemetry and commands.", str(DEFAULT_PORT))
    DataPort = optional_setting(values.port, "The port for command data. Port + 1 when not set.")
    DataSinks = list_setting(
        _data_sink,
        "Lines of SUBSYSTEM=HOST:PORT, for those that do not take command data on DataPort of "
        "the address that they connect from.",
    )
    Codec = setting(
        load_codec,
        "The byte encoding: msgpack, which is ours and not MROI's, or package.module:Class.",
        "msgpack",
    )
    TrolleyNumbering = optional_setting(
        values.member(Numbering),
        "ZERO_BASED (trolley 0 is bit 0 of a mask), ONE_BASED (trolley 1 is bit 0) or "
        "ONE_BASED_FROM_BIT_ONE. Commands that take a mask are refused until it is set.",
    )
    ExpectedSubsystems = list_setting(
        str, "Subsystems whose absence degrades health from the start."
    )
    SilenceTimeout = setting(
        silence_timeout,
        "Seconds without a message after which a subsystem is lost.",
        f"{_DEFAULT.silence_timeout:g}",
    )
    FaultHold = optional_setting(
        values.seconds,
        "Seconds after its last report that a fault clears. When not set, only ClearFaults does.",
    )
    RecordDirectory = optional_setting(values.path, "The folder for FITS logs.")
    ReplayFile = optional_setting(values.path, "A FITS log to play back in place of listening.")
    ReplaySpeed = setting(values.number(0.01, 1000), "A multiple of the recorded pace.", "1")
    SimulatedLines = setting(values.integer(1, LINES), "How many lines simulationMode has.", "1")

    operations = OPERATIONS
    _tunable: ClassVar = {
        "SilenceTimeout": "silence_timeout",
        "ExpectedSubsystems": "expected",
        "DataSinks": "data_sinks",
    }
    _spared_by_wildcards = ("ListStreams", "StopRecording")

    @staticmethod
    def conflicts(settings: Any) -> Iterable[tuple[str, int, str]]:
        return impossible_actions(settings, OPERATIONS)

    def client(self) -> Client:
        if not self.ReplayFile:
            return DelayLineClient(self._options())
        try:
            return ReplayClient(self.ReplayFile, self.ReplaySpeed)
        except ValueError as error:
            raise ValueError(f"ReplayFile {error}") from None

    def simulated_client(self) -> AbstractAsyncContextManager[Client]:
        return simulated(self.SimulatedLines, self._options())

    def _option(self, name: str) -> Any:
        return dict(self.DataSinks) if name == "DataSinks" else super()._option(name)

    def _options(self) -> Options:
        data_port = self.DataPort or self.Port + 1
        if data_port in (self.Port, 65536):
            raise ValueError(f"DataPort must be set to a port other than Port, {self.Port}")
        return Options(
            host=self.ListenAddress,
            port=self.Port,
            data_port=data_port,
            codec=self.Codec,
            numbering=self.TrolleyNumbering,
            fault_hold=self.FaultHold,
            record_directory=self.RecordDirectory,
            **self._tuning(),
        )
