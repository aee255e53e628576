"""Counts work, so that a test of how it grows needs no clock."""

from unittest import mock


def watch_reads(monkeypatch, kind, name):
    """Count how often a property or a slot is read."""
    original, reads = getattr(kind, name), mock.Mock()

    def read(self):
        reads()
        return original.__get__(self)

    monkeypatch.setattr(kind, name, property(read, original.__set__))
    return reads
