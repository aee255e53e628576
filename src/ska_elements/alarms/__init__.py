"""IEC 62682 alarms without Tango: rules, life cycle, journal and figures. Nothing is public."""

__all__: list[str] = []
