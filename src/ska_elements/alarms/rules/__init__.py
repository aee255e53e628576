"""Rules: their fields, the files that hold them, and which of them are in force."""
