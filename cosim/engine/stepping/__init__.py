"""Taking a circuit through days in OpenDSS, one step at a time."""
