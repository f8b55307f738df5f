"""The scenario's limits on grid power, as terms of the battery LP."""

from __future__ import annotations

import numpy as np

import cosim
from cosim_strategies.common import Floats

# The LP doesn't see how losses move with the batteries, so it keeps clear of each limit by this
# share of the flow that it corrects.
MARGIN = 0.08


def export_hinges(
    forecast: cosim.Forecast, price: float, margin: float, first_step: int = 0
) -> list[cosim.Hinge]:
    """Charge for reverse flow: on each phase if the limits say so, else in total."""
    if forecast.limits.reverse_flow != "forbidden-per-phase":
        return [cosim.Hinge(price, above_kw=_room_kw(forecast.grid_kw, margin)[first_step:])]
    return [
        cosim.Hinge(price, above_kw=_room_kw(phase_kw, margin)[first_step:], shares=shares.tolist())
        for phase_kw, shares in zip(forecast.phase_kw, forecast.phase_shares.T, strict=True)
        if shares.any()
    ]


def _room_kw(flow_kw: Floats, margin: float) -> Floats:
    """How far the batteries may lower a flow; negative where they must raise it."""
    return flow_kw - margin * np.abs(flow_kw) - 0.02 * margin * float(np.abs(flow_kw).max())


def import_hinges(
    forecast: cosim.Forecast, price: float, margin: float, first_step: int = 0
) -> list[cosim.Hinge]:
    """Charge for import above the ceiling, if there is one."""
    if not np.isfinite(forecast.ceiling_kw).all():
        return []
    excess_kw = forecast.grid_kw - forecast.ceiling_kw
    needed_kw = excess_kw + margin * np.abs(excess_kw) + 0.02 * margin * forecast.ceiling_kw
    return [cosim.Hinge(price, below_kw=needed_kw[first_step:])]


def limit_hinges(
    forecast: cosim.Forecast, price: float, margin: float = MARGIN, first_step: int = 0
) -> list[cosim.Hinge]:
    """Charge for whatever the limits forbid."""
    hinges = import_hinges(forecast, price, margin, first_step)
    if forecast.limits.reverse_flow != "allowed":
        hinges += export_hinges(forecast, price, margin, first_step)
    return hinges
