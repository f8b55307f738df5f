"""`grid-target`: a controller that a site can run."""

from cosim_strategies.grid_target.dispatcher import GridTarget

__all__ = ["GridTarget"]
