"""The moves that are worth trying from a design."""

from cosim_strategies.least_cost.moves.catalogue import Catalogue, Trouble, is_switched, worst_buses
from cosim_strategies.least_cost.moves.menu import cutbacks, moves_for
from cosim_strategies.least_cost.moves.settings import TURN_PU, steadied

__all__ = [
    "TURN_PU",
    "Catalogue",
    "Trouble",
    "cutbacks",
    "is_switched",
    "moves_for",
    "steadied",
    "worst_buses",
]
