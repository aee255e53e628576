"""The AlarmHandler device."""
