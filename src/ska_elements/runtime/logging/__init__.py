"""How log records leave a device and its process."""
