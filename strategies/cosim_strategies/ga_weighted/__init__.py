"""The weighted-sum genetic algorithm of Babacan, Torre and Kleissl (2016)."""

from cosim_strategies.ga_weighted.planner import GaWeighted

__all__ = ["GaWeighted"]
