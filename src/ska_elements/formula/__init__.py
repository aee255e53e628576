"""One expression language, for alarm rules and aggregate attributes. Nothing here is public."""

__all__: list[str] = []
