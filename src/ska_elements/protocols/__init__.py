"""Instrument protocols, free of Tango. Each has a codec, a client and a simulator."""

from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.clock_meter import ClockMeter

__all__ = ["Client", "ClockMeter", "Sink"]
