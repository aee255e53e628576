"""A device server: start-up, the life cycle of its devices, and who may ask what."""
