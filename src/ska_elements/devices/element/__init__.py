"""The base of every device."""
