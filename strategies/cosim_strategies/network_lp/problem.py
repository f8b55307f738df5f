"""What the LP chooses among, and what each choice is worth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats
from cosim_strategies.network_lp.feeder_model import FeederModel

_TRADE_HOURS = 4
"""The duration assumed for batteries that are yet to be sized."""


class Site(NamedTuple):
    battery: cosim.Battery
    """For a new site, the largest battery that it may take."""
    new: bool


class Point(NamedTuple):
    """A size and a schedule for each site. Steps run through all the days."""

    kw: Floats
    kwh: Floats
    power_kw: Floats
    power_kvar: Floats
    start_kwh: Floats
    """Sites × days."""

    @classmethod
    def idle(cls, sites: Sequence[Site], days: int, steps: int) -> Point:
        kw, kwh = np.array([(s.battery.kw, s.battery.kwh) for s in sites]).reshape(-1, 2).T
        built = np.array([not site.new for site in sites], dtype=bool)
        start = np.outer([site.battery.soc_initial for site in sites] * kwh * built, np.ones(days))
        power_kw, power_kvar = np.zeros((2, len(sites), days * steps))
        return cls(kw * built, kwh * built, power_kw, power_kvar, start)

    def at(self, sites: Sequence[int]) -> Point:
        return Point(*(values[list(sites)] for values in self))


class Rates(NamedTuple):
    """The value of the first kW through each step. They screen sites and set scales."""

    charge: Floats
    discharge: Floats
    loss: Floats

    @classmethod
    def of(cls, value: cosim.Value, priced_at_kw: Floats | None = None) -> Rates:
        about = value.flows([] if priced_at_kw is None else [priced_at_kw])
        return cls(
            charge=value.slope(about, battery_kw=-1),
            discharge=-value.slope(about, battery_kw=1),
            loss=value.slope(about, loss_kw=1),
        )


class BatteryPrices(NamedTuple):
    per_kw: float
    per_kwh: float
    per_site: float


_FREE = BatteryPrices(0, 0, 0)


@dataclass(frozen=True, eq=False)
class SizingProblem:
    study: cosim.Study
    weights: Sequence[float]
    value: cosim.Value
    """What power is worth, in the money of `lifetime`."""
    penalty: float
    """The cost of breaking a rule by one unit for one step."""
    reactive: bool
    soc_start: Mapping[str, float] | None = None
    """By battery name, when a day can't start where it likes; the rest start at `soc_initial`."""
    choose_midnight: bool = False
    """Whether the LP chooses each new battery's `soc_initial`, which all the days then share."""
    lifetime: BatteryPrices = _FREE
    """What the objective counts."""
    capital: BatteryPrices = _FREE
    """What the budget counts."""
    budget: float | None = None
    most_sites: int = 0
    unit_kw: float | None = None
    unit_kwh: float | None = None
    most_throughput: float = math.inf
    """kWh a day out of each new kWh, for it to last as long as `lifetime` assumes."""
    min_hours: float = 0.0
    """The least kWh of a new battery for each kVA."""
    priced_at_kw: Floats | None = None
    """The batteries' total power at which an LP around idle ones takes its prices."""

    @cached_property
    def rates(self) -> Rates:
        return Rates.of(self.value, self.priced_at_kw)

    @property
    def steps(self) -> int:
        return self.study.steps

    @property
    def days(self) -> int:
        return len(self.weights)

    @property
    def step_hours(self) -> float:
        return 24 / self.steps

    def phase_shares(self, sites: Sequence[Site]) -> Floats:
        return np.array([self.study.feeder.phase_shares(site.battery.bus) for site in sites])

    def flows(self, sites: Sequence[Site], point: Point, model: FeederModel) -> Any:
        """The flows of a point that `model` was solved at, for `value`."""
        grid_kw, loss_kw = model.flows["grid_kw"].value, model.flows["loss_kw"].value
        return self.valued(sites, list(point.power_kw), grid_kw, loss_kw)

    def valued(self, sites: Sequence[Site], power_kw: Any, grid_kw: Any, loss_kw: Any) -> Any:
        """The flows for `value`, from known powers or from an LP's."""
        value, money = self.value, self.study.economics
        if money and money.voltage_savings is False:
            same_loads = value.flows(power_kw, self.phase_shares(sites))
            grid_kw = same_loads.grid_kw + loss_kw - same_loads.loss_kw
        return value.flows(power_kw, self.phase_shares(sites), grid_kw=grid_kw, loss_kw=loss_kw)


def penalty(study: cosim.Study, cost_per_kw: float) -> float:
    """Dearer than meeting a limit ever is: one unit for one step costs a fifth of the feeder."""
    return cost_per_kw * max(study.feeder.load_kw, 1.0) / 5


def sells_dearer(profiles: Mapping[str, Floats]) -> bool:
    """Whether export ever earns more than import costs, which calls for a second start.

    The cost is then not convex, and the LP sees only its tangent. At idle batteries that tangent
    may show no gain, because the export price is earned only once the import has been covered.
    """
    return bool((profiles.get("sell_price", profiles["price"]) > profiles["price"]).any())


def traded_kw(forecast: cosim.Forecast) -> Floats:
    """The batteries' total power if they earned the most, blind to the network."""
    best = cosim.optimise_schedule(
        forecast.batteries,
        forecast.steps,
        forecast.step_hours,
        value=forecast.value(),
        phase_shares=forecast.phase_shares,
        soc_start=forecast.soc_start,
        free_start=forecast.free_start,
    )
    return np.asarray(best.kw.sum(axis=0))


def largest_trade_kw(study: cosim.Study, sites: Sequence[Site], most_new: int) -> Floats:
    """Over all the days, the power of the largest plan that the sites allow, trading on price."""
    new_kw = sorted((site.battery.kw for site in sites if site.new), reverse=True)[:most_new]
    kw = sum(new_kw) + sum(site.battery.kw for site in sites if not site.new)
    last = sites[-1].battery
    whole = study.battery("", last.bus, kw, _TRADE_HOURS * kw, last.technology)

    def on(profiles: Mapping[str, Floats]) -> Floats:
        if not sells_dearer(profiles):
            return np.zeros(study.steps)
        best = cosim.optimise_schedule(
            [whole],
            study.steps,
            study.step_hours,
            charge_price=profiles["price"],
            discharge_price=profiles["sell_price"],
            free_start=study.free_start,
        )
        return np.asarray(best.kw[0])

    return np.concatenate([on(day.forecast) for day in study.days])
