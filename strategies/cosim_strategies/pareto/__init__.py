"""PV, wind and batteries for money, emissions and loss together (Jannesar et al. 2020)."""

from cosim_strategies.pareto.planner import Pareto

__all__ = ["Pareto"]
