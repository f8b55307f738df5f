"""What the LP chooses among, and what each choice is worth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats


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
    """The present value of one kW through each step."""

    charge: Floats
    discharge: Floats
    loss: Floats
    export: Floats
    """Surplus that leaves the feeder earns no emission or fee credit."""
    relief: Floats
    overload_kw: Floats
    """The most that `relief` is paid on."""

    @classmethod
    def of(
        cls,
        money: cosim.Economics,
        days: Sequence[tuple[float, Mapping[str, Floats]]],
        overload_kw: Floats,
        scale: float = 1.0,
    ) -> Rates:
        """The terms of `Solution.economics`, from each day's weight and profiles."""
        steps = len(overload_kw) // len(days)
        factor = cosim.present_value_factor(money.years, money.discount_rate, money.inflation_rate)
        hours = np.repeat([weight for weight, _ in days], steps) * 24 / steps * factor * scale
        yearly = hours * money.days_per_year

        def profile(*names: str) -> Floats:
            found = (next((day[n] for n in names if n in day), np.zeros(steps)) for _, day in days)
            return np.concatenate(list(found))

        buy, sell = profile("price") * yearly, profile("sell_price", "price") * yearly
        counts = {name: name in money.benefits for name in ("energy", "loss", "emissions", "fee")}
        credit = counts["emissions"] * profile("co2") * money.co2_price_per_kg * yearly
        credit = credit + counts["fee"] * profile("fee") * money.fee_periods_per_year * hours
        return cls(
            charge=counts["energy"] * buy + credit,
            discharge=counts["energy"] * sell + credit,
            loss=counts["loss"] * buy,
            export=np.maximum(credit + counts["energy"] * money.free_surplus * buy, 0),
            relief=("congestion" in money.benefits) * money.congestion_price_per_kwh * yearly,
            overload_kw=overload_kw,
        )


class Costs(NamedTuple):
    per_kw: float
    per_kwh: float
    per_site: float


_FREE = Costs(0, 0, 0)


@dataclass(frozen=True, eq=False)
class Problem:
    weights: Sequence[float]
    steps: int
    rates: Rates
    penalty: float
    """The cost of breaking a rule by one unit for one step."""
    reactive: bool
    per_phase: bool
    soc_start: Mapping[str, float] | None = None
    """By battery name, when a day can't start where it likes; the rest start at `soc_initial`."""
    lifetime: Costs = _FREE
    """What the objective counts."""
    capital: Costs = _FREE
    """What the budget counts."""
    budget: float | None = None
    most_sites: int = 0
    unit_kw: float | None = None
    unit_kwh: float | None = None
    most_throughput: float = math.inf
    """kWh a day out of each new kWh, for it to last as long as `lifetime` assumes."""

    @property
    def days(self) -> int:
        return len(self.weights)

    @property
    def step_hours(self) -> float:
        return 24 / self.steps


def penalty(study: cosim.Study, cost_per_kw: float) -> float:
    """Dearer than meeting a limit ever is: one unit for one step costs a fifth of the feeder."""
    return cost_per_kw * max(study.feeder.load_kw, 1.0) / 5
