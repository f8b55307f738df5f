"""What equipment costs to buy, keep and replace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.economics.ageing import life_used, life_years
from cosim.economics.cash_flow import net_present_value, present_value_factor
from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.measures import Costs, Measure
from cosim.model.plan import Battery, Plan
from cosim.model.runs import DayRun
from cosim.model.study import Study
from cosim.model.technology import Technology

_ROUNDING = 1e-9
"""Keeps a life that divides the horizon from buying one part more as the horizon ends."""


class Renewal(NamedTuple):
    """What follows the first purchase of one part, in multiples of its price."""

    years: list[int]
    """The year in which each replacement falls."""
    bought: Floats
    """What is paid in each year, from year 0 to the horizon."""
    left: float
    """What is credited at the horizon."""

    @property
    def net(self) -> Floats:
        """Payments less the credit, in each year."""
        return np.append(self.bought[:-1], self.bought[-1] - self.left)


def replacement_years(life_years: float, years: int, retired: bool = False) -> list[int]:
    """The year in which each replacement is bought. None is bought as the horizon ends.

    A part that is `retired` after these years is not replaced in the last of them either.
    """
    count = math.ceil(years / life_years - _ROUNDING) - 1
    due = [math.ceil(life_years * number - _ROUNDING) for number in range(1, count + 1)]
    return [year for year in due if year < years] if retired else due


def renewals(
    technology: Technology, economics: Economics, life_years: float, retired: bool = False
) -> tuple[Renewal, Renewal]:
    """The renewal of the converter, and that of cells which last `life_years`."""
    if economics.replacement == "whole":
        years = replacement_years(life_years, economics.years, retired)
        bought = np.bincount(np.array(years, dtype=np.int64), minlength=economics.years + 1)
        whole = Renewal(years, bought.astype(np.float64), 0.0)
        return whole, whole
    converter = renewal(technology.converter_life_years, economics.years, retired)
    return converter, renewal(life_years, economics.years, retired)


def renewal(life_years: float, horizon: int, retired: bool = False) -> Renewal:
    """Of a part bought `horizon` years before the end. If `retired` then, it is written off."""
    years = replacement_years(life_years, horizon, retired)
    bought = np.zeros(horizon + 2)
    for number in range(1, len(years) + 1):
        # The cash flow has one amount at each year's end. A payment between two of them is shared
        # by nearness, so that NPV doesn't jump when it slips into the next year.
        year, late = divmod(max(number * life_years, 1), 1)
        bought[int(year)] += 1 - late
        bought[int(year) + 1] += late
    left = 0.0 if retired else max(len(years) + 1 - horizon / life_years, 0.0)
    return Renewal(years, bought[:-1], left)


def lifetime_costs(
    technology: Technology, economics: Economics, life_years: float
) -> tuple[float, float]:
    """The present cost of owning a battery, per kVA and per kWh.

    Each is the purchase, the upkeep and the replacements, less the credit for the life that is
    left at the horizon. They are the costs that `Solution.economics` counts.

    Parameters
    ----------
    technology : Technology
        Gives the prices and the converter's life.
    economics : Economics
        Gives the horizon, the rates and the rule of replacement.
    life_years : float
        How long the cells last, as from `life_years`. [years]

    Returns
    -------
    per_kva : float
        The cost of the converter. [currency/kVA]
    per_kwh : float
        The cost of the cells, by their capacity when new. [currency/kWh]
    """
    rates = economics.discount_rate, economics.inflation_rate
    yearly = present_value_factor(economics.years, *rates)
    converter, cells = (
        1 + yearly * technology.upkeep_fraction + net_present_value(part.net.tolist(), *rates)
        for part in renewals(technology, economics, life_years)
    )
    per_kva = technology.cost_per_kw * converter + yearly * technology.upkeep_per_kw_year
    return per_kva, technology.cost_per_kwh * cells


@dataclass(frozen=True)
class BatteryCost:
    name: str
    capital_cost: float
    upkeep_per_year: float
    life_years: float
    """Of the cells."""
    replacement_years: list[int]
    """Of the cells."""
    converter_replacement_years: list[int]


@dataclass(frozen=True, eq=False)
class BatteryCosts:
    """What all the batteries of a plan cost, at today's prices."""

    each: list[BatteryCost]
    replaced_by_year: Floats
    residual_value: float
    """The credit for the life that is left at the horizon."""
    priced_by_year: Floats
    """All that is in proportion to the batteries' price: not their upkeep per kW."""
    bought_by_year: Floats
    """The first purchases, with the cost of their sites."""
    upkeep_by_year: Floats


class Duty(NamedTuple):
    """A battery, and the solved days that show how it is cycled."""

    battery: Battery
    row: int
    """Its row in each day's `batteries`."""
    days: Sequence[DayRun]


def duties(plan: Plan, runs: Sequence[DayRun]) -> list[Duty]:
    return [Duty(battery, row, runs) for row, battery in enumerate(plan.batteries)]


def battery_costs(study: Study, money: Economics, served: Sequence[Duty]) -> BatteryCosts:
    each, residual = [], 0.0
    replaced, priced, bought, kept = np.zeros((4, money.years + 1))
    for battery, index, runs in served:
        kind = study.technologies[battery.technology]
        # A cycle's depth is a share of the capacity that the battery has, not of what it had new.
        levels = (
            np.append(run.batteries.soc_start[index], run.batteries.soc[index]) for run in runs
        )
        used = sum(
            day.weight * life_used(soc / battery.health, kind)
            for day, soc in zip(study.days, levels, strict=True)
        )
        life = life_years(used, kind, money.days_per_year)
        kwh = battery.kwh
        if money.apparent_energy:  # Jannesar et al. (2020), equation 10
            most_kvar = max(float(np.abs(run.batteries.kvar[index]).sum()) for run in runs)
            kwh = math.hypot(kwh, most_kvar * study.step_hours)
        prices = kind.cost_per_kw * battery.rated_kva, kind.cost_per_kwh * kwh
        first, last = battery.year, battery.retired or money.years
        owned = money.model_copy(update={"years": last - first})
        converter, cells = parts = renewals(kind, owned, life, battery.retired is not None)
        for price, part in zip(prices, parts, strict=True):
            replaced[first : last + 1] += price * part.bought
            residual += price * part.left
            priced[first : last + 1] += price * part.net
        capital = sum(prices)
        priced[first] += capital
        priced[first + 1 : last + 1] += kind.upkeep_fraction * capital
        upkeep = kind.upkeep_per_kw_year * battery.rated_kva + kind.upkeep_fraction * capital
        bought[first] += capital + money.site_cost
        kept[first + 1 : last + 1] += upkeep
        renewed = ([first + year for year in part.years] for part in (cells, converter))
        each.append(BatteryCost(battery.name, capital, upkeep, life, *renewed))
    return BatteryCosts(each, replaced, residual, priced, bought, kept)


class MeasureCosts(NamedTuple):
    """At today's prices, from year 0 to the horizon."""

    bought: Floats
    replaced: Floats
    left: Floats
    """The credit, at the horizon, for the share of its life that each has left."""

    @property
    def net(self) -> Floats:
        return self.bought + self.replaced - self.left


def measure_costs(measures: Sequence[Measure], costs: Costs, money: Economics) -> MeasureCosts:
    """A measure that a later one takes the place of is written off then."""
    years, credited = money.years, money.replacement == "parts"
    bought, replaced, left = np.zeros((3, years + 1))
    for measure in measures:
        price, first = measure.cost or 0.0, measure.year
        bought[first] += price
        same = (m.year for m in measures if (m.kind, m.where) == (measure.kind, measure.where))
        scrapped = min((year for year in same if year > first), default=None)
        if life := costs.life_years(measure.kind):
            last = years if scrapped is None else scrapped
            part = renewal(life, last - first)
            replaced[first : last + 1] += price * part.bought
            left[-1] += price * part.left * (credited and scrapped is None)
    return MeasureCosts(bought, replaced, left)
