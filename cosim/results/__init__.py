"""Writing and reading a run folder."""
