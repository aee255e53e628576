"""The LWA station's MCS Common ICD, from the side of MCS, and a simulated subsystem."""

__all__: list[str] = []
