"""A power flow that takes many candidates through a day at once. It ranks; OpenDSS reports."""

LANES = 16
"""How many candidates the batch solver takes through each instruction."""


class Unsupported(Exception):
    """Names what the batch solver doesn't model."""
