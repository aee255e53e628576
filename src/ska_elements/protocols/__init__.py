"""Instrument protocols, free of Tango. Each has a codec, a client and a simulator."""

from ska_elements.protocols.client import Client, Sink

__all__ = ["Client", "Sink"]
