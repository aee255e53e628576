"""The Logger device."""
