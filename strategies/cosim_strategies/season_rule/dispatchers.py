"""What the threshold asks of a battery, and two ways to meet it: the optimum, and a rule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.common import Floats
from cosim_strategies.flow_limits import MARGIN, export_hinges
from cosim_strategies.self_consumption import share_out

VIRTUAL_WEAR_COST = 0.02

_TIE = 1e-6
_PAPERS_RULE = cosim.Economics(metering="separate", benefits=("energy",), free_surplus=True)


class DutyOptions(cosim.Options):
    threshold_share: float = Field(
        0.5,
        gt=0,
        le=1,
        description="The power up to which a battery trades freely, as a share of its kW.",
    )
    margin: float = Field(
        MARGIN,
        ge=0,
        le=0.5,
        description="Leave this share of the room for charging unused, to allow for losses.",
    )


class WearOptions(DutyOptions):
    wear_cost_per_kwh: float = Field(
        VIRTUAL_WEAR_COST,
        ge=0,
        description="A cost of wear that the schedule counts for each kWh discharged.",
    )


def needed_kw(grid_kw: Floats | float, ceiling_kw: Floats | float, margin: float) -> Floats:
    """The least that the batteries must discharge; where negative, the most they may charge.

    Shaving lowers the losses too, so it needs only a fraction of the margin that charging does.
    """
    ceiling_kw = np.minimum(ceiling_kw, 1e12)
    excess_kw = grid_kw - ceiling_kw * (1 - 0.02 * margin)
    return np.asarray(excess_kw * np.where(excess_kw > 0, 1 + margin / 8, 1 - margin))


def least_capacity_kwh(deficit_kwh: float, depth: float, discharge_efficiency: float) -> float:
    """Stage 1: the capacity that delivers the worst day's energy above the threshold."""
    return deficit_kwh / (depth * discharge_efficiency)


def reserve_kwh(need_kw: Floats, stored_share: float, drawn_share: float, end_kwh: float) -> Floats:
    """The usable energy to hold before each step, and at midnight, if all charging is left late.

    `stored_share` and `drawn_share` are the charge and discharge efficiencies.
    """
    change_kwh = np.where(need_kw > 0, need_kw / drawn_share, need_kw * stored_share)
    levels = [end_kwh]
    for change in (change_kwh * 24 / len(need_kw))[::-1].tolist():
        levels.append(max(levels[-1] + change, 0.0))
    return np.array(levels[::-1])


class SeasonOptimum(cosim.DayAhead):
    """Shave the overload, store free surplus and trade, with an LP (Khan et al. 2013)."""

    class Options(WearOptions):
        penalty_per_kwh: float = Field(
            0.3, ge=0, description="The penalty on power above `threshold_share`."
        )
        congestion_price_per_kwh: float = Field(
            0.18, ge=0, description="The payment for each kWh of overload that is relieved."
        )
        hold_limit: bool = Field(
            True, description="Shave all that the batteries can, whether or not that price pays."
        )

    needs = ("price",)
    options: Options

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        """The best day that perfect foresight allows: equations 3 to 12."""
        options, batteries, buy = self.options, forecast.batteries, forecast.profiles["price"]
        sell = forecast.profiles.get("sell_price", buy)
        surplus_kw = np.maximum(-forecast.grid_kw, 0)
        threshold_kw = options.threshold_share * sum(battery.kw for battery in batteries)
        overriding = 100 * (np.abs([buy, sell]).max() + options.wear_cost_per_kwh + 1e-3)
        overriding += options.penalty_per_kwh
        overload_price = options.congestion_price_per_kwh + overriding * options.hold_limit
        need_kw = needed_kw(forecast.grid_kw, forecast.ceiling_kw, options.margin)
        both_ways_kw = replace(forecast.limits, import_kw=np.inf).ceiling_kw(
            forecast.study.feeder.head_kva, forecast.grid_kvar
        )
        most_export_kw = needed_kw(-forecast.grid_kw, both_ways_kw, options.margin)
        hinges = [
            cosim.Hinge(overload_price, below_kw=need_kw),
            cosim.Hinge(overriding * options.hold_limit, above_kw=-most_export_kw),
            cosim.Hinge(options.penalty_per_kwh, above_kw=threshold_kw),
            cosim.Hinge(options.penalty_per_kwh, below_kw=-threshold_kw),
        ]
        if forecast.limits.reverse_flow != "allowed":
            hinges += export_hinges(forecast, overriding, options.margin)
        # Where selling pays more than buying costs, flipping at every step would earn money
        # and wear the battery out. No sale is valued above the point where that begins.
        round_trip = max(b.charge_efficiency * b.discharge_efficiency for b in batteries)
        valued = np.minimum(sell - options.wear_cost_per_kwh, buy / round_trip)
        capped = replace(forecast, profiles={"price": buy, "sell_price": valued})
        return cosim.optimise_schedule(
            batteries,
            forecast.steps,
            forecast.step_hours,
            value=capped.value(economics=_PAPERS_RULE),
            charge_price=_TIE,
            hinges=hinges,
            may_discharge=surplus_kw == 0,
            soc_start=forecast.soc_start,
        )


class SeasonRule(cosim.Dispatcher):
    """Shave first, hold a reserve for the expected overload, store surplus, trade with the rest."""

    class Options(WearOptions):
        reserve_margin: float = Field(
            0.1,
            ge=0,
            le=5,
            description="Hold this share more in reserve than the expected overload needs.",
        )

    needs = ("price",)
    options: Options

    def start_day(self, forecast: cosim.Forecast) -> None:
        # The batteries act as one, and energy counts from their lowest charge.
        options, batteries, hours = self.options, forecast.batteries, forecast.step_hours
        self._kwh = np.array([battery.kwh for battery in batteries])
        self._soc_min = np.array([battery.soc_min for battery in batteries])
        self._full_kwh = self._energy_kwh(np.array([battery.soc_max for battery in batteries]))
        end_kwh = self._energy_kwh(np.array([battery.soc_initial for battery in batteries]))
        self._stored = min(battery.charge_efficiency for battery in batteries)
        self._drawn = min(battery.discharge_efficiency for battery in batteries)
        rated_kw = sum(battery.kw for battery in batteries)
        self._trade_kw = options.threshold_share * rated_kw
        self._buy = forecast.profiles["price"]
        self._sell = forecast.profiles.get("sell_price", self._buy)

        need_kw = np.maximum(
            needed_kw(forecast.grid_kw, forecast.ceiling_kw, options.margin), -rated_kw
        )
        self._overload_kw = np.maximum(need_kw, 0)
        self._least_kwh = reserve_kwh(need_kw, self._stored, self._drawn, end_kwh)
        ahead_kwh = _from_here_on(self._overload_kw) * hours / self._drawn
        self._reserve_kwh = end_kwh + ahead_kwh * (1 + options.reserve_margin)
        surplus_kw = np.clip(-forecast.grid_kw, 0, rated_kw)
        self._surplus_kwh = _from_here_on(surplus_kw) * hours * self._stored
        self._room_kw = np.clip(-need_kw, 0, self._trade_kw)
        self._outlet_kw = np.maximum(self._most_out_kw(forecast.grid_kw) - self._overload_kw, 0)

    def step(self, state: cosim.State) -> cosim.Setpoints:
        forecast, now, energy_kwh = self.forecast, state.step, self._energy_kwh(state.soc)
        need_kw = float(needed_kw(state.net_load_kw, forecast.ceiling_kw[now], self.options.margin))
        charge_kw = self._charge_kw(now, energy_kwh)
        if state.net_load_kw < 0:
            forbidden = forecast.limits.reverse_flow != "allowed"
            kw = min(state.net_load_kw * (1 + self.options.margin * forbidden), -charge_kw)
        elif charge_kw > 0:
            kw = -charge_kw
        else:
            sale_kw = self._overload_kw[now] + self._sale_kw(now, energy_kwh)
            kw = min(sale_kw, float(self._most_out_kw(state.net_load_kw)))
            kw *= sale_kw > self._overload_kw[now]
        return cosim.Setpoints(share_out(max(kw, need_kw), forecast, state.soc))

    def _energy_kwh(self, soc: Floats) -> float:
        return float((soc - self._soc_min) @ self._kwh)

    def _most_out_kw(self, import_kw: Floats | float) -> Floats:
        return np.asarray(np.clip(import_kw * (1 - self.options.margin), 0, self._trade_kw))

    def _charge_kw(self, now: int, energy_kwh: float) -> float:
        """Buy now only what the cheaper steps before it is needed can't supply."""
        per_kw = self.forecast.step_hours * self._stored
        later = slice(now + 1, None)
        worth = (self._sell[later] - self.options.wear_cost_per_kwh) * self._stored * self._drawn
        selling = (worth > self._buy[now]) & (self._outlet_kw[later] > 0)
        for_sale_kwh = self._outlet_kw[later] @ selling * self.forecast.step_hours / self._drawn
        wanted_kwh = min(self._reserve_kwh[now + 1] + for_sale_kwh, self._full_kwh)
        due = np.append((self._overload_kw[later] > 0) | selling, True)
        until = slice(now + 1, now + 1 + int(due.argmax()))
        cheaper_kwh = self._room_kw[until] @ (self._buy[until] < self._buy[now]) * per_kw
        short_kwh = wanted_kwh - self._surplus_kwh[now + 1] - cheaper_kwh - energy_kwh
        last_chance_kw = (self._least_kwh[now + 1] - energy_kwh) / per_kw
        return float(max(min(short_kwh / per_kw, self._trade_kw), last_chance_kw, 0))

    def _sale_kw(self, now: int, energy_kwh: float) -> float:
        """Sell now only what is above the reserve, and that the dearer steps to come can't take."""
        per_kw, later = self.forecast.step_hours / self._drawn, slice(now + 1, None)
        dearer_kwh = self._outlet_kw[later] @ (self._sell[later] > self._sell[now]) * per_kw
        return float(max(energy_kwh - self._reserve_kwh[now] - dearer_kwh, 0) / per_kw)


def _from_here_on(values: Floats) -> Floats:
    """The sum from each step to midnight, and a zero for midnight itself."""
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)
