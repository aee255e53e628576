"""Instruments as Tango devices."""
