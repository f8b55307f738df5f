"""Trading on price."""

from __future__ import annotations

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.flow_limits import MARGIN, limit_hinges


class TradeOptions(cosim.Options):
    wear_cost_per_kwh: float = Field(0.0, ge=0, description="Counted on each kWh discharged.")
    margin: float = Field(
        MARGIN, ge=0, le=0.5, description="Share of a flow kept clear of its limit, for losses."
    )


class Arbitrage(cosim.DayAhead):
    """Buy cheap and sell dear with an LP, within the limits on import and reverse flow."""

    Options = TradeOptions
    needs = ("price",)
    options: TradeOptions

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        return trade(forecast, self.options)


def trade(forecast: cosim.Forecast, options: TradeOptions, first_step: int = 0) -> cosim.Schedule:
    """The schedule from `first_step` to midnight."""
    buy = forecast.profiles["price"]
    sell = forecast.profiles.get("sell_price", buy)
    scale = float(np.abs([buy, sell]).max()) or 1.0
    forbidden = forecast.limits.reverse_flow != "allowed"
    return cosim.optimise_schedule(
        forecast.batteries,
        forecast.steps - first_step,
        forecast.step_hours,
        charge_price=buy[first_step:] + 1e-6 * scale,  # A tie leaves the battery idle.
        discharge_price=sell[first_step:] - options.wear_cost_per_kwh,
        hinges=limit_hinges(forecast, 100 * scale, options.margin, first_step),
        may_discharge=(forecast.grid_kw[first_step:] > 0) | (not forbidden),
        soc_start=forecast.soc_start,
    )
