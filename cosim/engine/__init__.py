"""The only code that talks to OpenDSS."""
