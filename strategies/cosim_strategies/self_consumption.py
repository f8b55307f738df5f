"""Storing the feeder's surplus for later."""

from __future__ import annotations

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.common import Floats, refuse


class SelfConsumption(cosim.Dispatcher):
    """Charge when the feeder would export, and discharge when it would import."""

    class Options(cosim.Options):
        charge_below_kw: float = Field(
            0.0, description="Charge when the import would fall below this."
        )
        discharge_above_kw: float = Field(
            0.0, description="Discharge when the import would rise above this."
        )

    uses_forecast = False
    options: Options

    def check(self, study: cosim.Study) -> None:
        if self.options.charge_below_kw > self.options.discharge_above_kw:
            fix = "Lower it, or raise the other."
            raise refuse("charge_below_kw", "it is above discharge_above_kw", fix)

    def step(self, state: cosim.State) -> cosim.Setpoints:
        band = self.options.charge_below_kw, self.options.discharge_above_kw
        wanted_kw = state.net_load_kw - float(np.clip(state.net_load_kw, *band))
        return cosim.Setpoints(share_out(wanted_kw, self.forecast, state.soc))


def reach_kw(forecast: cosim.Forecast, soc: Floats) -> tuple[Floats, Floats]:
    """The most that each battery can charge, and discharge, through the next step."""
    most = [
        (
            min(b.kw, (b.soc_max - level) * b.kwh / b.charge_efficiency / forecast.step_hours),
            min(b.kw, (level - b.soc_min) * b.kwh * b.discharge_efficiency / forecast.step_hours),
        )
        for b, level in zip(forecast.batteries, soc, strict=True)
    ]
    charge_kw, discharge_kw = np.maximum(most, 0).T
    return charge_kw, discharge_kw


def share_out(total_kw: float, forecast: cosim.Forecast, soc: Floats) -> Floats:
    """Split a total among the batteries by what each can do, up to what they all can."""
    able_kw = reach_kw(forecast, soc)[int(total_kw > 0)]
    share: float = np.clip(total_kw / max(able_kw.sum(), 1e-12), -1, 1)
    return able_kw * share
