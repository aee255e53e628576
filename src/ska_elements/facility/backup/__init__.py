"""A consistent copy of a running element in one ZIP file, and the way back."""
