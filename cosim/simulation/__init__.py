"""The controller loop, the strategy interfaces and their registry."""
