"""The Tango classes."""
