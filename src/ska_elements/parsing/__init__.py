"""What people type and save: text, YAML, JSON arguments, values, durations, instants and names."""
