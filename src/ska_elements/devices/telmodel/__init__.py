"""The TelModel device."""
