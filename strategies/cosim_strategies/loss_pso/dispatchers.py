"""The paper's two ways of living with a wrong forecast."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.optimize import brentq

import cosim
from cosim_strategies.common import Floats, unknown_batteries
from cosim_strategies.loss_pso.sizing import stored_kwh


class InjectionOptions(cosim.Options):
    injection_kw: tuple[float, ...] = Field(
        min_length=1, description="What PV and battery should inject: one evenly spaced day."
    )
    import_kw: tuple[float, ...] | None = Field(
        None,
        min_length=1,
        description="The import without them, for which that is best; by default the forecast.",
    )
    pv_kw: float = Field(0.0, ge=0, description="The size of the planned PV, which follows `pv`.")
    battery: str | None = Field(None, description="The one that acts; by default all share.")


class _Injector(cosim.Dispatcher):
    Options = InjectionOptions
    needs = ("pv",)
    options: InjectionOptions

    def check(self, study: cosim.Study) -> None:
        if problems := unknown_batteries(study, filter(None, [self.options.battery]), "battery"):
            raise cosim.InputError(*problems)

    def start_day(self, forecast: cosim.Forecast) -> None:
        options = self.options
        self.pv_kw = options.pv_kw * forecast.profiles["pv"]
        self._injection_kw = cosim.resample(options.injection_kw, forecast.steps)
        expected_kw = options.import_kw or forecast.grid_kw + self.pv_kw
        self._import_kw = cosim.resample(expected_kw, forecast.steps)
        # Losses are all but quadratic, so the best injection moves in step with the load.
        square = float(self._import_kw @ self._import_kw)
        self._slope = float(self._injection_kw @ self._import_kw) / (square or 1)
        acting = np.array([b.kw * (options.battery in (None, b.name)) for b in forecast.batteries])
        self.shares: Floats = acting / (acting.sum() or 1)

    def optimum_kw(self, import_kw: Floats | float, step: int | slice = slice(None)) -> Floats:
        change_kw = self._slope * (import_kw - self._import_kw[step])
        return np.asarray(np.maximum(self._injection_kw[step] + change_kw, 0))


class KeepSchedule(_Injector, cosim.DayAhead):
    """Fix the battery's part of an injection from the forecast (loss-pso's approach I)."""

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        wanted_kw = self.optimum_kw(forecast.grid_kw + self.pv_kw)
        battery = forecast.batteries[int(self.shares.argmax())]
        kw = _balanced(wanted_kw, self.pv_kw, battery)
        return cosim.Schedule(np.outer(self.shares, kw))


def _balanced(wanted_kw: Floats, pv_kw: Floats, battery: cosim.Battery) -> Floats:
    """The battery's power, with the injection scaled so that the day's energy balances."""
    efficiencies: Sequence[float] = battery.charge_efficiency, battery.discharge_efficiency

    def gain_kwh(scale: float) -> float:
        return float(stored_kwh(scale * wanted_kw - pv_kw, *efficiencies)[-1])

    if not (wanted_kw.sum() > 0 and gain_kwh(0) > 0):
        return np.zeros_like(pv_kw)
    scale: float = brentq(gain_kwh, 0, 1.01 * pv_kw.sum() / wanted_kw.sum(), xtol=1e-14)
    return scale * wanted_kw - pv_kw


class TrackOptimum(_Injector):
    """Make up the best injection for the measured load and sun (loss-pso's approach II)."""

    def step(self, state: cosim.State) -> cosim.Setpoints:
        pv_kw = self.options.pv_kw * state.profiles["pv"]
        wanted_kw = self.optimum_kw(state.net_load_kw + pv_kw, state.step)
        return cosim.Setpoints(self.shares * (wanted_kw - pv_kw))
