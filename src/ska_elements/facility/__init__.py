"""The facility file, its registration in a Tango database, and running its servers."""

__all__: list[str] = []
