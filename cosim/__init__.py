"""Site, size and dispatch batteries on distribution feeders with OpenDSS."""
