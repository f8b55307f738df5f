"""Candidate evaluation, workers, checkpoints and the link to pymoo."""
