"""The action language: parse lines, run their steps, and take them back. Free of Tango."""
