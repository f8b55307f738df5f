"""One battery that shaves a transformer's peaks and trades with the rest (Khan et al. 2013)."""

from cosim_strategies.season_rule.dispatchers import SeasonOptimum, SeasonRule
from cosim_strategies.season_rule.planner import SeasonPlanner

__all__ = ["SeasonOptimum", "SeasonPlanner", "SeasonRule"]
