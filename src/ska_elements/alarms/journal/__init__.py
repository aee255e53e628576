"""The journal: its SQLite file, the thread that writes it, and recovery from damage."""
