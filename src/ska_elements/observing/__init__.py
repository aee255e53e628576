"""obsState, the order of things in an observation, and its stored record. Free of Tango."""
