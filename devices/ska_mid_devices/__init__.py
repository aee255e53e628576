"""Example element devices, written on the public API of ska-elements."""
