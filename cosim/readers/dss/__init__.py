"""A user's OpenDSS model as commands that need no file and only build a circuit."""

from cosim.readers.dss.reader import read_model

__all__ = ["read_model"]
