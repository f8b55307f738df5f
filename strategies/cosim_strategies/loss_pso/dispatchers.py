"""The paper's two ways of living with a wrong forecast."""

from __future__ import annotations

import numpy as np
from pydantic import Field
from scipy.optimize import brentq

import cosim
from cosim_strategies.common import Floats, unknown_batteries
from cosim_strategies.loss_pso.injection import stored_kwh


class InjectionOptions(cosim.Options):
    injection_kw: tuple[float, ...] | None = Field(
        None,
        min_length=1,
        description="What PV and battery should inject, as one evenly spaced day; by default "
        "what gives the least loss.",
    )
    import_kw: tuple[float, ...] | None = Field(
        None,
        min_length=1,
        description="The import, without that PV and battery, for which `injection_kw` was"
        " chosen; by default the forecast.",
    )
    pv_kw: float = Field(0.0, ge=0, description="The size of the planned PV, which follows `pv`.")
    battery: str | None = Field(
        None,
        description="The name of the battery that acts. By default all batteries share the work.",
    )


class _Injector(cosim.Dispatcher):
    Options = InjectionOptions
    needs = ("pv",)
    options: InjectionOptions

    def check(self, study: cosim.Study) -> None:
        if problems := unknown_batteries(study, filter(None, [self.options.battery]), "battery"):
            raise cosim.InputError(*problems)

    def start_day(self, forecast: cosim.Forecast) -> None:
        options = self.options
        acting = np.array([b.kw * (options.battery in (None, b.name)) for b in forecast.batteries])
        self._shares = acting / (acting.sum() or 1)
        pv_kw = options.pv_kw * forecast.profiles["pv"]
        self._import_kw = forecast.grid_kw + pv_kw
        given_kw = options.injection_kw or self._least_loss_kw(forecast) + pv_kw
        injection_kw = cosim.resample(given_kw, forecast.steps)
        design_kw = cosim.resample(options.import_kw or self._import_kw, forecast.steps)
        # Losses are all but quadratic, so the best injection moves in step with the load.
        self._slope = float(injection_kw @ design_kw) / (float(design_kw @ design_kw) or 1)
        injection_kw += self._slope * (self._import_kw - design_kw)
        battery = forecast.batteries[int(self._shares.argmax())]
        self._battery_kw = _balanced(injection_kw - pv_kw, battery)
        self._injection_kw = self._battery_kw + pv_kw

    def _least_loss_kw(self, forecast: cosim.Forecast) -> Floats:
        """The bottom of each step's parabola of loss against battery power."""
        idle = forecast.linearise(cosim.Schedule(np.zeros((len(self._shares), forecast.steps))))
        bend = float(self._shares @ idle.loss_curvature @ self._shares)
        if idle.run.failure or not bend > 1e-12:
            return np.zeros(forecast.steps)
        return np.asarray(-idle.quantities["loss_kw"].per_kw @ self._shares / (2 * bend))


def _balanced(kw: Floats, battery: cosim.Battery) -> Floats:
    """Shifted so that the battery ends the day as it began. On the design day it does already."""

    def gain_kwh(shift_kw: float) -> float:
        efficiencies = battery.charge_efficiency, battery.discharge_efficiency
        return float(stored_kwh(kw - shift_kw, *efficiencies)[-1])

    return np.asarray(kw - brentq(gain_kwh, kw.min() - 1, kw.max() + 1))


class KeepSchedule(_Injector, cosim.DayAhead):
    """Keep to the least-loss schedule that the forecast gives (loss-pso's approach I)."""

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        return cosim.Schedule(np.outer(self._shares, self._battery_kw))


class TrackOptimum(_Injector):
    """Make up the least-loss injection for the measured load and sun (loss-pso's approach II)."""

    def step(self, state: cosim.State) -> cosim.Setpoints:
        pv_kw = self.options.pv_kw * state.profiles["pv"]
        error_kw = state.net_load_kw + pv_kw - self._import_kw[state.step]
        wanted_kw = self._injection_kw[state.step] + self._slope * error_kw
        return cosim.Setpoints(self._shares * (wanted_kw - pv_kw))
