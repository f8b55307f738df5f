"""Voltage control from local measurements."""

from __future__ import annotations

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.common import Floats, refuse
from cosim_strategies.self_consumption import reach_kw


class VoltSupport(cosim.Dispatcher):
    """Push each battery's own voltage towards a band: reactive power first, then active."""

    class Options(cosim.Options):
        v_low_pu: float = Field(
            0.97, gt=0.5, le=1.2, description="Below this voltage, the battery starts to raise it."
        )
        v_high_pu: float = Field(
            1.03, ge=0.8, lt=1.5, description="Above this voltage, the battery starts to lower it."
        )
        span_pu: float = Field(
            0.03, gt=0, le=0.5, description="How far outside the band the full rating is used."
        )
        kvar_share: float = Field(
            0.44, ge=0, le=1, description="The most reactive power, as a share of the kVA."
        )
        response: float = Field(
            0.3,
            gt=0,
            le=1,
            description="In each step, the power moves this share of the way to what the voltage"
            " calls for.",
        )
        restore_share: float = Field(
            0.25,
            ge=0,
            le=1,
            description="The share of its kW that a battery uses to return to `soc_initial` while"
            " its voltage is inside the band.",
        )

    uses_forecast = False
    options: Options

    def check(self, study: cosim.Study) -> None:
        if self.options.v_low_pu >= self.options.v_high_pu:
            raise refuse("v_low_pu", "it is not below v_high_pu", "Lower it.")

    def step(self, state: cosim.State) -> cosim.Setpoints:
        options, batteries, v_pu = self.options, self.forecast.batteries, state.battery_v_pu
        kva = np.array([battery.rated_kva for battery in batteries])
        need = (np.clip(v_pu, options.v_low_pu, options.v_high_pu) - v_pu) / options.span_pu
        # Reactive power covers the first half of the span, and active power joins for the second.
        kvar = np.clip(2 * need, -1, 1) * options.kvar_share * kva
        beyond = need if not options.kvar_share else 2 * need - np.clip(2 * need, -1, 1)
        kw = np.clip(beyond, -1, 1) * [battery.kw for battery in batteries]
        kw = np.where(need == 0, self._restoring_kw(state), kw)
        # The measurement is a step old: jumping to the curve at once would hunt.
        kw = state.battery_kw + options.response * (kw - state.battery_kw)
        kvar = state.battery_kvar + options.response * (kvar - state.battery_kvar)
        charge_kw, discharge_kw = reach_kw(self.forecast, state.soc)
        kw = np.clip(kw, -charge_kw, discharge_kw)
        spare_kvar = np.sqrt(np.maximum(kva**2 - kw**2, 0))
        return cosim.Setpoints(kw, np.clip(kvar, -spare_kvar, spare_kvar))

    def _restoring_kw(self, state: cosim.State) -> Floats:
        """Towards the starting charge, and less so the nearer that takes the voltage to an edge."""
        options, batteries, v_pu = self.options, self.forecast.batteries, state.battery_v_pu
        extra_kwh = np.array(
            [(s - b.soc_initial) * b.kwh for s, b in zip(state.soc, batteries, strict=True)]
        )
        room_pu = np.where(extra_kwh > 0, options.v_high_pu - v_pu, v_pu - options.v_low_pu)
        most_kw = options.restore_share * np.array([battery.kw for battery in batteries])
        most_kw *= np.clip(room_pu / options.span_pu, 0, 1)
        lag_hours = 4 * self.forecast.step_hours / options.response
        return np.asarray(np.clip(extra_kwh / lag_hours, -most_kw, most_kw))
