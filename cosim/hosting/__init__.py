"""The hosting map: how much generation or load each bus takes, hour by hour."""
