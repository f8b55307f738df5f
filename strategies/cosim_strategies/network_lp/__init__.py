"""Site, size and dispatch in one LP, held to the full power flow."""

from cosim_strategies.network_lp.dispatcher import NetworkDispatch
from cosim_strategies.network_lp.planner import NetworkLp

__all__ = ["NetworkDispatch", "NetworkLp"]
