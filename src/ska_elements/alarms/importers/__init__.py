"""Rules from PANIC, Achtung and Elettra's AlarmHandler."""
