"""Frozen data and pure functions. Nothing here reads a file or calls OpenDSS."""
