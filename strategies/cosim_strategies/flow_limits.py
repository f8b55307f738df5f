"""The scenario's limits on grid power, as terms of the battery LP."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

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


def _phase_hinges(
    forecast: cosim.Forecast, price: float, margin: float, first_step: int = 0
) -> list[cosim.Hinge]:
    """Charge for overloading any one phase of the head's transformer, in either direction."""
    feeder, limits = forecast.study.feeder, replace(forecast.limits, import_kw=np.inf)
    even_kw = limits.ceiling_kw(feeder.head_kva, forecast.grid_kvar)
    if not np.isfinite(even_kw).all():
        return []
    phases = [n - 1 for n in feeder.buses[feeder.head_bus].phases if n <= len(forecast.phase_kw)]
    flows_kw, count = forecast.phase_kw[phases], len(phases)
    # Where the transformer sets the ceiling, that shows what its worst phase can really carry.
    shown_kw = flows_kw.max(axis=0) + (forecast.ceiling_kw - forecast.grid_kw) / count
    most_kw = np.where(forecast.ceiling_kw < forecast.limits.import_kw, shown_kw, even_kw / count)
    hinges = []
    for flow_kw, shares in zip(flows_kw, forecast.phase_shares.T[phases], strict=True):
        on_phase = partial(cosim.Hinge, price, shares=shares.tolist())
        hinges.append(on_phase(above_kw=-_needed_kw(-flow_kw, most_kw, margin)[first_step:]))
        if np.ptp(forecast.phase_shares[:, phases], axis=1).any():  # Or the ceiling covers it.
            hinges.append(on_phase(below_kw=_needed_kw(flow_kw, most_kw, margin)[first_step:]))
    return hinges


def _needed_kw(flow_kw: Floats, most_kw: Floats, margin: float) -> Floats:
    """How far the batteries must lower a flow; negative where they may raise it."""
    excess_kw = flow_kw - most_kw
    return excess_kw + margin * np.abs(excess_kw) + 0.02 * margin * most_kw


def limit_hinges(
    forecast: cosim.Forecast, price: float, margin: float = MARGIN, first_step: int = 0
) -> list[cosim.Hinge]:
    """Charge for whatever the limits forbid."""
    hinges = []
    if np.isfinite(forecast.ceiling_kw).all():
        needed_kw = _needed_kw(forecast.grid_kw, forecast.ceiling_kw, margin)
        hinges.append(cosim.Hinge(price, below_kw=needed_kw[first_step:]))
    hinges += _phase_hinges(forecast, price, margin, first_step)
    if forecast.limits.reverse_flow != "allowed":
        hinges += export_hinges(forecast, price, margin, first_step)
    return hinges
