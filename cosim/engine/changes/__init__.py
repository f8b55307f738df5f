"""Changing a model by growth and by a plan's measures."""
