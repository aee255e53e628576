"""The items of a telescope model: how they are declared, updated and kept. Free of Tango."""

__all__: list[str] = []
