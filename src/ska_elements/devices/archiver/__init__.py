"""The Archiver device."""
