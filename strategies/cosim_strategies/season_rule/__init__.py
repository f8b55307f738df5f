"""One battery that shaves a transformer's peaks and trades with the rest (Khan et al. 2013)."""

from cosim_strategies.season_rule.optimum import SeasonOptimum
from cosim_strategies.season_rule.planner import SeasonPlanner
from cosim_strategies.season_rule.rule import SeasonRule

__all__ = ["SeasonOptimum", "SeasonPlanner", "SeasonRule"]
