"""Model predictive control."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.arbitrage import TradeOptions, trade
from cosim_strategies.common import Floats, refuse
from cosim_strategies.peak_shave import shave

_LOSS_MARGIN = 1.5
"""The resistances are those at full voltage, and the idle losses are only a forecast."""


class Mpc(cosim.Dispatcher):
    """Solve the peak-shave or arbitrage LP again at each step, from the measured state."""

    class Options(TradeOptions):
        objective: Literal["peak-shave", "arbitrage"] = Field(
            "peak-shave",
            description="The dispatcher whose LP is solved. Under a `[tariff]` the default is"
            ' "arbitrage".',
        )
        persistence_hours: float = Field(
            6.0, gt=0, description="The time in which the present forecast error fades to 1/e."
        )

    options: Options

    def check(self, study: cosim.Study) -> None:
        lacking = any("price" not in day.forecast for day in study.days)
        if self.options.objective == "arbitrage" and lacking:
            fix = 'Add price = "builtin:price", or your own, under [profiles].'
            raise refuse("objective", "there is no price", fix)

    def start_day(self, forecast: cosim.Forecast) -> None:
        self._peak_kw, self._lighter_kw = -np.inf, 0.0
        self._earlier_kw: list[float] = []
        # Where no peak is billed, it keeps to the LP's level, which leaves out the added losses.
        self._resistance = np.zeros((len(forecast.batteries),) * 2)
        if forecast.peak_charges and forecast.gains:
            self._resistance = forecast.gains().resistance
        self._trading = self.options.objective == "arbitrage"
        if "objective" not in self.options.model_fields_set:
            self._trading = forecast.study.tariff is not None
        ahead = (
            trade(forecast, self.options) if self._trading else shave(forecast, self.options.margin)
        )
        # Its peak is counted on only as far as the lightest day of the spread would reach it, less
        # the most by which today has been lighter than forecast.
        self._planned_kw = forecast.member_grid_kw.min(axis=0) - np.sum(ahead.kw, axis=0)

    def step(self, state: cosim.State) -> cosim.Setpoints:
        forecast, options, now = self.forecast, self.options, state.step
        hours_ahead = np.maximum(np.arange(forecast.steps) - now, 0) * forecast.step_hours
        error_kw = state.net_load_kw - forecast.grid_kw[now]
        self._lighter_kw = max(self._lighter_kw, -error_kw)
        shift_kw = error_kw * np.exp(-hours_ahead / options.persistence_hours)
        updated = replace(
            forecast,
            grid_kw=forecast.grid_kw + shift_kw,
            phase_kw=forecast.phase_kw + shift_kw / 3,
            soc_start=state.soc,
        )
        if self._trading:
            if now:  # Losses that charging added must not license a higher peak at each step.
                self._earlier_kw[-1] = min(self._earlier_kw[-1], state.grid_kw)
            kw = trade(updated, options, now, self._earlier_kw).kw[:, 0]
            kw = self._charging_up_to(self._billed_anyway_kw(now) - state.net_load_kw, kw)
            self._earlier_kw.append(state.net_load_kw - kw.sum())
            return cosim.Setpoints(kw)
        kw = shave(updated, options.margin, now, self._peak_kw).kw[:, 0]
        level_kw = max(self._planned_kw.max() - self._lighter_kw, self._peak_kw)
        kw = self._charging_up_to(level_kw - state.net_load_kw, kw)
        self._peak_kw = max(self._peak_kw, state.net_load_kw - kw.sum())
        return cosim.Setpoints(kw)

    def _billed_anyway_kw(self, now: int) -> float:
        """The import that sets no higher peak than has been seen, or was planned a day ahead."""
        import_kw = self._planned_kw - self._lighter_kw
        import_kw[:now] = np.maximum(import_kw[:now], self._earlier_kw)
        levels = [
            max(charge.above_kw, charge.peak_kw(import_kw)) / share
            for charge in self.forecast.peak_charges
            for share, during in charge.parts
            if during[now]
        ]
        return min(levels, default=np.inf)

    def _charging_up_to(self, room_kw: float, kw: Floats) -> Floats:
        """An error that is only extrapolated must not pay for its peak with a real one."""
        charging_kw, idle_kw = np.minimum(kw, 0), self.forecast.loss_kw
        own_loss_kw = max(float(charging_kw @ self._resistance @ charging_kw), 0)
        # The most that charging can add to the losses, which it does if it shares all their path.
        idle_loss_kw = 0.0 if idle_kw is None else max(float(idle_kw.max()), 0)
        added_kw = _LOSS_MARGIN * (own_loss_kw + 2 * math.sqrt(own_loss_kw * idle_loss_kw))
        too_much_kw = added_kw - kw.sum() - max(room_kw, 0)
        if too_much_kw <= 0 or not charging_kw.any():
            return kw
        return np.asarray(kw - charging_kw * min(too_much_kw / (added_kw - charging_kw.sum()), 1))
