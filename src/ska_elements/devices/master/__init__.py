"""The element as one device."""
