"""One PV plant and battery that inject the power of least loss (Krstić and Tasić 2023)."""

from cosim_strategies.loss_pso.dispatchers import KeepSchedule, TrackOptimum
from cosim_strategies.loss_pso.planner import LossPso

__all__ = ["KeepSchedule", "LossPso", "TrackOptimum"]
